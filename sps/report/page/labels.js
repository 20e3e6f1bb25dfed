// Labels: kept in the browser under each candidate's identity, and exchanged as CSV.

const LABELS = { source: "Source", rfi: "RFI", unsure: "Unsure" };
const STORAGE_PREFIX = "sps-label:";
const CSV_COLUMNS = ["result", "candidate", "beam", "dm", "time", "label"];

const isLabel = (text) => Object.hasOwn(LABELS, text);

function storedLabel(candidate) {
  try {
    const label = localStorage.getItem(STORAGE_PREFIX + candidate.key);
    return isLabel(label) ? label : "";
  } catch {
    return "";
  }
}

// Returns whether the browser kept it. With an item for each label, two tabs cannot overwrite each other's work.
function storeLabel(candidate) {
  try {
    if (candidate.label) localStorage.setItem(STORAGE_PREFIX + candidate.key, candidate.label);
    else localStorage.removeItem(STORAGE_PREFIX + candidate.key);
    return true;
  } catch {
    return false;
  }
}

// The apostrophe keeps a spreadsheet from running a name as a formula; sps takes it off again.
const inert = (text) => (/^[=+\-@\t\r]/.test(text) ? `'${text}` : text);
const quoted = (text) => (/[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);

// In a survey, `result` is its folder and the pointing's, as in night/L123456, and `candidate` is its number there.
function labelsAsCsv(result, sightings, pointings) {
  const top = result.replace(/^[#\s]+/, ""); // a row that starts with # is read as a comment
  const folderOf = (pointing) => quoted(inert(pointing ? `${top}/${pointings.get(pointing).folder}` : top));
  const rows = sightings
    .filter(({ label }) => label)
    .map(({ pointing, id, beam, dm, time, label }) =>
      [folderOf(pointing), id, quoted(inert(beam)), Number(dm.toPrecision(7)), time.toFixed(6), label]);
  return [CSV_COLUMNS, ...rows].map((row) => `${row.join(",")}\n`).join("");
}

function parseCsv(text) {
  const delimiter = text.match(/[,;\t]/)?.[0] ?? ",";
  const cell = new RegExp(`(?:"((?:[^"]|"")*)"|([^${delimiter}\\r\\n]*))(${delimiter}|[\\r\\n]+|$)`, "g");
  const rows = [[]];
  for (const [, inQuotes, bare, end] of text.matchAll(cell)) {
    rows.at(-1).push(inQuotes?.replaceAll('""', '"') ?? bare);
    if (end !== delimiter) rows.push([]);
  }
  return rows.filter((row) => row.some(Boolean));
}

// Each row's sighting (undefined if it has none here) and label. Ids are no guide: they change between searches.
function labelsFromCsv(text, sightings, pointings) {
  const [header = [], ...rows] = parseCsv(text);
  const names = header.map((name) => name.trim().toLowerCase());
  const places = ["beam", "dm", "time", "label", "pointing", "result"].map((name) => names.indexOf(name));
  if (places.slice(0, 4).includes(-1)) throw new Error("it lacks one of the columns beam, dm, time and label");
  const byFolder = new Map([...pointings.values()].map(({ folder, name }) => [folder, name]));
  const bySecond = new Map();
  for (const sighting of sightings) {
    const second = Math.round(sighting.time);
    if (!bySecond.has(second)) bySecond.set(second, []);
    bySecond.get(second).push(sighting);
  }
  const number = (cell) => parseFloat(cell.replace(",", "."));
  const isCalled = (cell, name) => cell === name || cell === inert(name);
  // Files that are joined end to end repeat their header.
  return rows.filter((row) => row[0] !== header[0]).map((row) => {
    const [beam, dm, time, word, named, result] = places.map((place) => row[place] ?? "");
    const label = word.trim().toLowerCase();
    // A bare folder that is none of these pointings' may be one that has since joined them.
    const folder = result.split("/").at(-1);
    const pointing = named || byFolder.get(folder) || (result.includes("/") && folder);
    const seconds = new Set([-2e-6, 2e-6].map((slack) => Math.round(number(time) + slack)));
    const same = [...seconds].flatMap((second) => bySecond.get(second) ?? []).filter((sighting) =>
      isCalled(beam, sighting.beam) &&
      (!pointing || !sighting.pointing || isCalled(pointing, sighting.pointing)) &&
      Math.abs(number(time) - sighting.time) <= 2e-6 &&
      Math.abs(number(dm) - sighting.dm) <= 0.01 + 3 * (sighting.dm_error ?? 0));
    const isSure = isLabel(label) && same.every((sighting) => sighting.pointing === same[0].pointing);
    return [isSure ? same[0] : undefined, label];
  });
}

const NO_SHAPE = "sps train cannot learn from a list that came already clustered";

// What can be done with the labels so far. A command is offered only if it will work.
function trainingAdvice(sightings, folder, file) {
  const sure = sightings.filter(({ label }) => label === "source" || label === "rfi");
  if (!sure.length) return ["Saved. sps train learns only from Source and RFI, and there are none yet."];
  if (sure.every(({ clustered }) => clustered)) return [`Saved, as your record: ${NO_SHAPE}.`];
  const preset = run.preset === "auto" ? "" : ` --preset ${run.preset}`;
  const command = `sps train --labels ${folder} ${forShell(`./${file}`)} --update${preset} -o mine.json`;
  return ["Saved. To teach the model, run this where the file is: ", element("code", {}, command)];
}

function saveFile(name, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
