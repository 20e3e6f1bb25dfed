// The labels that a user gives. The browser keeps each under its sighting's key, and they are downloaded as CSV.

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

// Returns whether the browser kept the label. Each is stored by itself, so two tabs cannot overwrite each other's work.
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
const escapeFormula = (text) => (FORMULA_START.test(text) ? `'${text}` : text);
const quoted = (text) => (/[",;\t\r\n]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text);

// In a survey, `result` is its folder and the pointing's, as in night/L123456, and `candidate` is the survey's id.
function labelsAsCsv(result, sightings, pointings) {
  const name = result.replace(/^[#\s]+/, ""); // A row that started with # would be read as a comment.
  const folderOf = (pointing) => (pointing ? `${name}/${pointings.get(pointing).folder}` : name);
  const cell = (text) => quoted(escapeFormula(text));
  const rows = sightings
    .filter(({ label }) => label)
    .map(({ pointing, id, beam, dm, time, label }) =>
      [cell(folderOf(pointing)), id, cell(beam), Number(dm.toPrecision(7)), time.toFixed(6), label]);
  return [CSV_COLUMNS, ...rows].map((row) => `${row.join(",")}\n`).join("");
}

const CANNOT_LEARN = "sps train cannot learn from a list that came already clustered";

// Says what can be done with the labels so far. A command is offered only if it will work.
function trainingAdvice(sightings, folder, file) {
  const sure = sightings.filter(({ label }) => label === "source" || label === "rfi");
  if (!sure.length) return ["Saved. sps train learns only from Source and RFI, and there are none yet."];
  if (sure.every(({ clustered }) => clustered)) return [`Saved, as your record: ${CANNOT_LEARN}.`];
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
