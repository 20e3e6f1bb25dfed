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

function labelsAsCsv(result, candidates) {
  const folder = quoted(inert(result.replace(/^[#\s]+/, ""))); // a row that starts with # is read as a comment
  const rows = candidates
    .filter(({ label }) => label)
    .map(({ id, beam, dm, time, label }) =>
      [folder, id, quoted(inert(beam)), Number(dm.toPrecision(7)), time.toFixed(6), label]);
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

// Each row's candidate (undefined if it has none here) and label. Ids are no guide: they change between searches.
function labelsFromCsv(text, candidates) {
  const [header = [], ...rows] = parseCsv(text);
  const names = header.map((name) => name.trim().toLowerCase());
  const places = ["beam", "dm", "time", "label"].map((name) => names.indexOf(name));
  if (places.includes(-1)) throw new Error("it lacks one of the columns beam, dm, time and label");
  const near = (cell, value, reach) => Math.abs(parseFloat(cell.replace(",", ".")) - value) <= reach;
  return rows.map((row) => {
    const [beam, dm, time, word] = places.map((place) => row[place] ?? "");
    const label = word.trim().toLowerCase();
    const same = (candidate) =>
      (beam === candidate.beam || beam === inert(candidate.beam)) &&
      near(time, candidate.time, 2e-6) &&
      near(dm, candidate.dm, 0.01 + 3 * candidate.dm_error);
    return [isLabel(label) ? candidates.find(same) : undefined, label];
  });
}

function saveFile(name, text) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob([text], { type: "text/csv" }));
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
}
