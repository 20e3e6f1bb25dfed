// The columns of the table of candidates, and which of them fit.

const isMissing = (value) => value === undefined || value === null || value === "";
const fixed = (decimals) => (value) => value.toFixed(decimals);
const milliseconds = (seconds) => String(Number((1000 * seconds).toPrecision(3)));
const ESSENTIAL = 9;

// If the table is too wide, the columns of lowest `priority` are left out first. One with `bestFirst` sorts downwards
// at the first click, and one that is `unused` is not offered at all.
function columnsFor(candidates) {
  const distinct = (name) => [...new Set(candidates.map((candidate) => candidate[name] ?? ""))];
  const shortened = (name) => {
    const names = distinct(name);
    const shared = sharedStart(names);
    return { show: (text) => text.slice(shared), text: true, unused: names.length < 2 };
  };
  const never = (test) => !candidates.some(test);
  return [
    { name: "id", heading: "#", show: String, priority: ESSENTIAL },
    { name: "pointing", heading: "Pointing", ...shortened("pointing"), priority: 5 },
    { name: "beam", heading: "Beam", ...shortened("beam"), priority: run.pointings ? 3 : 5 },
    {
      name: "dm", heading: "DM", priority: ESSENTIAL, hint: "In pc cm⁻³. ▲ is well beyond the Galaxy's",
      show: (dm, { dm_excess }) => (dm_excess > 0 ? "▲ " : "") + dm.toFixed(dm < 100 ? 2 : 1),
    },
    {
      name: "dm_excess", heading: "DM excess", show: (excess) => (excess ? excess.toFixed(0) : ""), priority: 1,
      bestFirst: true, unused: never(({ dm_excess }) => dm_excess > 0), hint: "Beyond the Galaxy's greatest DM",
    },
    { name: "peak_snr", heading: "Peak S/N", show: fixed(1), priority: ESSENTIAL, bestFirst: true,
      hint: "Of the brightest pulse" },
    { name: "n_pulses", heading: "Pulses", show: String, priority: 7, bestFirst: true },
    {
      name: "snr", heading: "Summed S/N", show: fixed(1), priority: 4, bestFirst: true,
      unused: never(({ n_pulses }) => n_pulses > 1), hint: "The S/N of all its pulses, added up",
    },
    { name: "time", heading: "Time (s)", show: fixed(2), priority: 8, hint: "Of the brightest pulse" },
    { name: "width", heading: "Width (ms)", show: milliseconds, priority: 8, hint: "Of the brightest pulse" },
    {
      name: "score", heading: "Signif.", show: fixed(1), priority: 3, bestFirst: true,
      unused: run.preset === "paper",
      hint: "Significance (score in candidates.csv): 2 arises by chance once in 100 beams, 3 once in 1,000",
    },
    { name: "period", heading: "P (s)", show: fixed(4), priority: 7 },
    {
      name: "n_pointings", heading: "Seen in", show: String, priority: 2, bestFirst: true,
      unused: never(({ n_pointings }) => n_pointings > 1), hint: "How many pointings saw it",
    },
    { name: "gl", heading: "l (°)", show: fixed(1), priority: 0, hint: "Galactic longitude" },
    { name: "gb", heading: "b (°)", show: fixed(1), priority: 0, hint: "Galactic latitude" },
    { name: "raw_check", heading: "Raw", show: (check) => (check === "seen" ? "✓" : "✗"), text: true, priority: 7 },
    {
      name: "known_source", heading: "Known", text: true, priority: 8,
      show: (name) => name.replace(/ \([^(]*\)$/, "?"), // A doubtful match ends in a remark in brackets.
    },
    { name: "evidence", heading: "Evidence", show: String, text: true, priority: 1, widest: 420 },
  ]
    .filter(({ name, unused }) => !unused && candidates.some((candidate) => !isMissing(candidate[name])))
    .map((column) => ({ ...column, width: widthOf(column, candidates) }))
    .concat({
      name: "label", heading: "Label", show: (kind) => LABELS[kind], text: true, priority: ESSENTIAL, width: 66,
    });
}

// Counts the characters, in whole words, with which all the names begin.
function sharedStart(names) {
  const ends = [...(names[0] ?? "").matchAll(/[_\-/ ]/g)].map(({ index }) => index + 1);
  const isShared = (end) => names.every((name) => name.length > end && name.startsWith(names[0].slice(0, end)));
  return ends.findLast(isShared) ?? 0;
}

const cellText = ({ name, show }, candidate) => (isMissing(candidate[name]) ? "" : show(candidate[name], candidate));

// A column is as many pixels wide as its longest cell.
// Only the rows in view exist, and scrolling must not move the columns.
function widthOf(column, candidates) {
  const ruler = document.createElement("canvas").getContext("2d");
  ruler.font = `13px ${getComputedStyle(document.body).fontFamily}`;
  const texts = candidates.map((candidate) => cellText(column, candidate));
  const longest = texts.reduce((most, text) => (text.length > most.length ? text : most), "");
  const cell = ruler.measureText(longest.replace(/\d/g, "0")).width;
  ruler.font = `bold 11px ${getComputedStyle(document.body).fontFamily}`;
  const heading = Math.max(...column.heading.split(" ").map((word) => ruler.measureText(word).width));
  const content = column.text ? Math.min(cell, column.widest ?? 140) + 6 : cell;
  return Math.ceil(Math.max(content, heading) + 12);
}

function columnsWithin(columns, widest, sortedBy) {
  const kept = new Set(columns);
  const width = () => [...kept].reduce((sum, column) => sum + column.width, 0);
  const optional = columns.filter((column) => column.priority < ESSENTIAL && column !== sortedBy);
  for (const column of optional.sort((one, other) => one.priority - other.priority)) {
    if (width() > widest) kept.delete(column);
  }
  return [...kept];
}
