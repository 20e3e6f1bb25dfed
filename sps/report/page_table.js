// The table of candidates: its columns, order and filter.

// Strings among the children become text nodes, so that a name can never be markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const isMissing = (value) => value === null || value === "";
const fixed = (decimals) => (value) => value.toFixed(decimals);

// `bestFirst` columns sort downwards at the first click.
function columnsFor(candidates) {
  const beams = [...new Set(candidates.map(({ beam }) => beam))];
  const shared = sharedStart(beams);
  return [
    { name: "id", heading: "#", show: String },
    { name: "beam", heading: "Beam", show: (beam) => beam.slice(shared), text: true, unused: beams.length < 2 },
    { name: "dm", heading: "DM", show: fixed(2) },
    { name: "snr", heading: "S/N", show: fixed(1), bestFirst: true },
    { name: "n_pulses", heading: "Pulses", show: String, bestFirst: true },
    { name: "score", heading: "Score", show: fixed(1), bestFirst: true },
    { name: "period", heading: "P (s)", show: fixed(4) },
    { name: "raw_check", heading: "Raw", show: (verdict) => (verdict === "seen" ? "✓" : "✗"), text: true },
    { name: "known_source", heading: "Known", show: (name) => name.replace(/ \([^(]*\)$/, "?"), text: true },
  ]
    .filter(({ name, unused }) => !unused && candidates.some((candidate) => !isMissing(candidate[name])))
    .concat({ name: "label", heading: "Label", show: (label) => LABELS[label], text: true });
}

// How many characters, in whole words, all the names begin with.
function sharedStart(names) {
  const ends = [...(names[0] ?? "").matchAll(/[_\-/ ]/g)].map(({ index }) => index + 1);
  const isShared = (end) => names.every((name) => name.length > end && name.startsWith(names[0].slice(0, end)));
  return ends.findLast(isShared) ?? 0;
}

function rowOf(candidate, columns) {
  const cells = columns.map(({ name, show, text }) => {
    const value = candidate[name];
    return element("td", text ? { className: "text", title: value } : {}, isMissing(value) ? "" : show(value));
  });
  return element("tr", {}, ...cells);
}

const collator = new Intl.Collator("en", { numeric: true });

// What is missing comes last either way.
function orderBy({ name, text }, descending) {
  return (one, other) => {
    const [a, b] = [one[name], other[name]];
    if (isMissing(a) || isMissing(b)) return isMissing(a) - isMissing(b) || one.id - other.id;
    return (text ? collator.compare(a, b) : a - b) * (descending ? -1 : 1) || one.id - other.id;
  };
}

const SEARCHED = ["beam", "known_source", "raw_check", "label"];
const FIELD_ALIASES = { "s/n": "snr", pulses: "n_pulses", beams: "n_beams", peak: "peak_snr", p: "period", "#": "id" };
const COMPARISONS = {
  "<": (a, b) => a < b,
  "<=": (a, b) => a <= b,
  ">": (a, b) => a > b,
  ">=": (a, b) => a >= b,
  "=": (a, b, decimals) => Number(a.toFixed(decimals)) === b,
};

// A candidate must pass every term: a comparison such as dm>100, or part of one of its texts.
function filterFrom(query) {
  const terms = query.toLowerCase().replace(/\s*([<>]=?|=)\s*/g, "$1").split(/[\s,]+/).filter(Boolean);
  const tests = terms.map((term) => {
    const [, word, sign, number] = term.match(/^([a-z_/#]+)([<>]=?|=)(-?[\d.]*(?:e-?\d+)?)$/) ?? [];
    if (!word) return (candidate) => SEARCHED.some((name) => candidate[name].toLowerCase().includes(term));
    if (Number.isNaN(parseFloat(number))) return () => true; // still being typed
    const decimals = Math.min(number.split(".")[1]?.length ?? 0, 20);
    return (candidate) => {
      const value = candidate[FIELD_ALIASES[word] ?? word];
      if (typeof value === "string") return sign === "=" && Number(/\d+$/.exec(value)?.[0]) === Number(number);
      return typeof value === "number" && COMPARISONS[sign](value, Number(number), decimals);
    };
  });
  return (candidate) => tests.every((test) => test(candidate));
}

function isOfKind(candidate, kind) {
  if (kind === "new") return !candidate.known_source || candidate.known_source.endsWith(")"); // or in doubt
  return kind === "all" || (candidate.label || "unlabelled") === kind;
}
