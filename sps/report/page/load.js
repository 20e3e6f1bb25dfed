// Match a file of labels to the page's sightings. It takes what `sps train` takes (sps/train/labels.py): the page's
// CSV, or candidates.csv or pulses.csv with a column of labels.
// Ids change from one search to the next, so a row that has a time goes by its beam, its time and its DM.

const COLUMN_ALIASES = new Map(Object.entries({
  class: "label", verdict: "label", candidateid: "candidate", cand: "candidate", pulseid: "pulse",
  npulses: "n_pulses", peaksnr: "peak_snr",
}));
const LABEL_WORDS = {
  source: "1 +1 true t yes y source pulsar psr rrat frb burst real astro astrophysical positive pos".split(" "),
  rfi: "0 -1 false f no n rfi interference noise nonpulsar notpulsar negative neg".split(" "),
  unsure: "? - unsure unknown maybe skip none na n/a nan".split(" "),
};
// A row and a pulse agree within these limits.
const SAME_TIME = 0.006; // seconds, since a spreadsheet may have rounded the time
const SAME_SNR = 0.2; // as a share, so that noise at the time of a pulse that is gone does not take its label
const SAME_DAY = 0.55; // days, since an MJD may have been corrected, or rounded to a whole number
const sameDm = (dm) => 1 + Math.abs(dm) / 50;

// Returns pairs of a sighting and its label, and how many labelled rows match nothing here.
async function readLabels(file) {
  const rows = readRows(await textOf(file), COLUMN_ALIASES, "label").filter((row) => row.text("label"));
  const pulses = indexPulses();
  // For each sighting, this holds the labels of its pulses. That of the whole candidate is its brightest pulse's.
  const given = new Map();
  let nSkipped = 0;
  for (const row of rows) {
    const label = labelOf(row);
    const { kind, idColumn } = subjectOf(row);
    const hasTime = !Number.isNaN(row.number("time"));
    if (!hasTime && file.lastModified < 1000 * run.renumbered) {
      throw row.error("this label has an id and no time, and a later search has changed the ids");
    }
    const found = hasTime ? pulsesAt(row, kind, pulses) : pulsesById(row, kind, idColumn, pulses);
    if (!found.length) nSkipped += 1;
    for (const pulse of found) {
      // A later row overrules an earlier one.
      if (kind === "candidate" || !given.has(pulse.sighting)) given.set(pulse.sighting, new Map());
      const isWhole = kind === "candidate" || pulse.isBrightest;
      given.get(pulse.sighting).set(isWhole ? "brightest" : pulse.id, label);
    }
  }
  return { changes: [...given].map(([sighting, labels]) => [sighting, verdictFrom(labels)]), nSkipped };
}

// One pulse from the sky makes a candidate a source. Interference among its fainter pulses does not condemn it.
function verdictFrom(labels) {
  if ([...labels.values()].includes("source")) return "source";
  return labels.get("brightest") ?? "unsure";
}

function labelOf(row) {
  const cell = row.text("label");
  // "Non-pulsar" becomes "nonpulsar", and "1.000e+00" becomes "1".
  const word = cell.toLowerCase().replace("−", "-").replace(/[\s_]|(?<=[a-z])-|(?<=\d)[.,]0*(e\+?0+)?$/g, "");
  const label = Object.keys(LABEL_WORDS).find((each) => LABEL_WORDS[each].includes(word || "?"));
  if (label) return label;
  const known = "1, 0, source, pulsar, rfi, noise, unsure or the like";
  throw row.error(`the label '${cell.slice(0, 40)}' is not one of ${known}`);
}

// Tells whether a row labels a pulse or a candidate, and which column has its id.
function subjectOf(row) {
  if (row.has("pulse")) return { kind: "pulse", idColumn: "pulse" };
  if (row.has("id") && row.has("candidate")) return { kind: "pulse", idColumn: "id" };
  if (row.has("candidate")) return { kind: "candidate", idColumn: "candidate" };
  if (row.has("id") && row.has("n_pulses")) return { kind: "candidate", idColumn: "id" };
  if (Number.isNaN(row.number("time"))) throw row.error("a column named candidate or pulse must say what is labelled");
  return { kind: row.has("n_pulses") || row.has("peak_snr") ? "candidate" : "pulse" };
}

// Lists the sightings' pulses by the second of their time, and by each id that a row may know them by.
function indexPulses() {
  const index = new Map();
  const enter = (key, pulse) => (index.get(key) ?? index.set(key, []).get(key)).push(pulse);
  // In a survey, the ids of pulses run on from one pointing to the next.
  const firstIds = new Map();
  let nPulses = 0;
  for (const { name, n_pulses } of run.pointings ?? []) {
    firstIds.set(name, nPulses);
    nPulses += n_pulses;
  }
  for (const sighting of sightings) {
    for (const pulse of pulsesOf(sighting)) {
      enter(`second ${Math.round(pulse.time)}`, pulse);
      enter(`local pulse ${pulse.id}`, pulse);
      enter(`survey pulse ${firstIds.get(sighting.pointing) + pulse.id}`, pulse);
      if (!pulse.isBrightest) continue;
      enter(`local candidate ${sighting.local_id ?? sighting.id}`, pulse);
      if (sighting.n_pulses) enter(`survey candidate ${sighting.id}`, pulse); // Only a source's best sighting has it.
    }
  }
  return index;
}

// A sighting whose pointing could not be read has no list of pulses, but tells of its brightest.
function pulsesOf(sighting) {
  const { beam, time, dm, peak_snr } = sighting;
  const pulses = (sighting.pulses ?? []).flatMap(([name, rows]) =>
    rows.map(([id, time, dm, snr]) => ({ sighting, beam: name, id, time, dm, snr })));
  const brightest = pulses.filter((pulse) => pulse.beam === beam).sort((one, other) => other.snr - one.snr)[0];
  if (!brightest) return [...pulses, { sighting, beam, time, dm, snr: peak_snr, isBrightest: true }];
  brightest.isBrightest = true;
  return pulses;
}

// The pointing that a row is about. It is "" if the row may be about any, and undefined if it is about none here.
function pointingOf(row) {
  if (!pointingsByName.size) return "";
  // The pages of a survey write `result` as SURVEY/POINTING. A bare folder may be one that has since joined the survey.
  const result = row.text("result");
  const folder = result.split("/").at(-1);
  const name = pointingsByFolder.get(folder)?.name ?? row.text("pointing");
  if (pointingsByName.has(name)) return name;
  return result.includes("/") || (name && run.pointing) ? undefined : "";
}

// In each pointing that a row may be about, finds the nearest pulse that agrees with it.
function pulsesAt(row, kind, index) {
  const [time, dm, mjd] = ["time", "dm", "mjd"].map((column) => row.number(column));
  const snr = row.number(kind === "pulse" ? "snr" : "peak_snr");
  const pointing = pointingOf(row);
  // Each test is of a difference, so a number that the row leaves out (NaN) agrees with every pulse.
  const disagrees = (pulse) =>
    Math.abs(pulse.time - time) > SAME_TIME ||
    (hasOtherDm(dm, pulse) && (kind === "pulse" || hasOtherDm(dm, pulse.sighting))) ||
    Math.abs(pulse.snr - snr) > SAME_SNR * pulse.snr ||
    Math.abs(pulse.sighting.mjd - mjd) > SAME_DAY;
  const distance = (pulse) =>
    Math.abs(pulse.time - time) / SAME_TIME + (Math.abs(pulse.dm - dm) || 0) / sameDm(pulse.dm);
  const seconds = new Set([Math.round(time - SAME_TIME), Math.round(time + SAME_TIME)]);
  const near = [...seconds]
    .flatMap((second) => index.get(`second ${second}`) ?? [])
    .filter((pulse) => (pointing === "" || pointing === pulse.sighting.pointing) && !disagrees(pulse));
  const beam = row.text("beam");
  const exact = near.filter((pulse) => pulse.beam === beam);
  const inBeam = exact.length ? exact : near.filter((pulse) => !beam || mayBeSameBeam(beam, pulse.beam));
  // Of the pulses of one pointing the nearest is entered last, and so stays.
  inBeam.sort((one, other) => distance(other) - distance(one));
  return [...new Map(inBeam.map((pulse) => [pulse.sighting.pointing, pulse])).values()];
}

// Finds the pulse, or the candidate's brightest pulse, of a row that has only an id. Any beam or DM must agree.
function pulsesById(row, kind, idColumn, index) {
  const id = row.number(idColumn);
  if (!Number.isInteger(id)) throw row.error(`${idColumn} is '${row.text(idColumn).slice(0, 40)}', which is not an id`);
  // A row has the survey's ids if the survey's page wrote it, or if it names no folder and this is that page.
  const result = row.text("result");
  const isSurveyId = result.includes("/") || (run.pointings && !result);
  if (isSurveyId && !run.pointings) {
    throw row.error("this label has a survey's number and no time: load it on the survey's page");
  }
  const pointing = isSurveyId ? "" : pointingOf(row);
  if (run.pointings && !isSurveyId && !pointing) return [];
  const [beam, dm] = [row.text("beam"), row.number("dm")];
  return (index.get(`${isSurveyId ? "survey" : "local"} ${kind} ${id}`) ?? []).filter((pulse) =>
    (pointing === "" || pointing === pulse.sighting.pointing) &&
    (!beam || beam === pulse.beam) &&
    !hasOtherDm(dm, kind === "pulse" ? pulse : pulse.sighting));
}

const hasOtherDm = (dm, found) => Math.abs(found.dm - dm) > sameDm(found.dm);

// A spreadsheet saves the beam 007 as 7 or 7.0, and a beam that was searched with others may have its folder in front.
function mayBeSameBeam(cell, beam) {
  if (/^\d+(\.0)?$/.test(cell) && /^\d+$/.test(beam)) return Number(cell) === Number(beam);
  return beam.endsWith(`/${cell}`) || cell.endsWith(`/${beam}`);
}
