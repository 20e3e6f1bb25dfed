// Read a table with named columns, as people and spreadsheets save it.
// These are the rules of sps/io/files/delimited.py, and a test holds both to one set of files.

const DELIMITERS = [",", ";", "\t", "|", " "];
const LINES_ABOVE_HEADER = 50;
const SPREADSHEET_ERROR = /^#(DIV\/0!|N\/A|VALUE!|REF!|NUM!|NAME\?|NULL!)/; // Such a cell starts no comment.
const FORMULA_START = /^[=+\-@\t\r]/;

// The text of a file in UTF-8, -16 or -32, or else Latin-1, with a newline to end each line. It may be gzipped.
async function textOf(file) {
  let bytes = new Uint8Array(await file.arrayBuffer());
  if (bytes[0] === 0x1f && bytes[1] === 0x8b) {
    const unpacked = file.stream().pipeThrough(new DecompressionStream("gzip"));
    bytes = new Uint8Array(await new Response(unpacked).arrayBuffer());
  }
  const start = String.fromCharCode(...bytes.subarray(0, 8));
  if (/^(BZh\d|\xfd7zXZ)/.test(start)) throw new Error("a browser cannot unpack it: use bunzip2 or unxz first");
  if (/^(PK\x03\x04|\xd0\xcf\x11\xe0)/.test(start)) throw new Error("it is a workbook or an archive: save it as CSV");
  return decoded(bytes, start).replaceAll("\ufeff", "").replace(/\r\n?/g, "\n");
}

// `start` is the first bytes as characters. UTF-16 shows by its mark, or by a zero in every other byte.
function decoded(bytes, start) {
  if (/^(\xff\xfe\0\0|\0\0\xfe\xff)/.test(start)) {
    const view = new DataView(bytes.buffer);
    const character = (_, index) => String.fromCodePoint(view.getUint32(4 * index, bytes[0] !== 0));
    return Array.from({ length: Math.floor(bytes.length / 4) }, character).join("");
  }
  if (/^(\xff\xfe|([^\0]\0){4})/.test(start)) return new TextDecoder("utf-16le").decode(bytes);
  if (/^(\xfe\xff|(\0[^\0]){4})/.test(start)) return new TextDecoder("utf-16be").decode(bytes);
  try {
    return new TextDecoder("utf-8", { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("latin1").decode(bytes).replace(/^ï»¿/, "");
  }
}

// One line's cells, by the names of their columns. A column that the file lacks reads as empty.
class Row {
  constructor(line, cells, hasDecimalComma) {
    Object.assign(this, { line, cells, hasDecimalComma });
  }

  has(column) {
    return this.cells.has(column);
  }

  // An apostrophe that only keeps a spreadsheet from running the cell is taken off.
  text(column) {
    const cell = this.cells.get(column) ?? "";
    return cell.startsWith("'") && FORMULA_START.test(cell.slice(1)) ? cell.slice(1) : cell;
  }

  // An empty cell gives NaN.
  number(column) {
    const cell = this.text(column).replace("−", "-");
    if (/^(nan)?$/i.test(cell)) return NaN;
    const spelled = cell.replace(/inf(inity)?$/i, "Infinity");
    const value = Number(this.hasDecimalComma ? spelled.replace(",", ".") : spelled);
    if (Number.isNaN(value)) throw this.error(`${column} is '${cell.slice(0, 40)}', which is not a number`);
    return value;
  }

  error(cause) {
    return new Error(`line ${this.line}: ${cause}`);
  }
}

// The rows under the first line that names the `required` column. `aliases` maps other headings to columns' names.
function readRows(text, aliases, required) {
  const lines = text.split("\n");
  const { index, delimiter, headings, names } = findHeader(lines, aliases, required);
  const rows = [];
  for (const [offset, cells] of recordsOf(lines.slice(index + 1).join("\n"), delimiter)) {
    const isComment = cells[0].startsWith("#") && !SPREADSHEET_ERROR.test(cells[0]);
    const isHeaderAgain = cells.join(" ") === headings.join(" "); // Files may have been joined end to end.
    if (!cells.some(Boolean) || isComment || isHeaderAgain) continue;
    const named = cells.slice(0, names.length).map((cell, column) => [names[column], cell]);
    // Of two columns with one name the first counts, so it is entered last.
    const row = new Row(index + 2 + offset, new Map(named.reverse()), delimiter !== ",");
    if (cells.slice(names.length).some(Boolean)) {
      throw row.error(`${cells.length} cells under a header of ${names.length}`);
    }
    rows.push(row);
  }
  return rows;
}

function findHeader(lines, aliases, required) {
  const isEcsv = /^[# "]*%ECSV/.test(lines[0]); // Astropy's format describes its columns in many lines of comments.
  for (const [index, line] of (isEcsv ? lines : lines.slice(0, LINES_ABOVE_HEADER)).entries()) {
    if (isEcsv && line.startsWith("#")) continue;
    for (const delimiter of DELIMITERS) {
      const headings = headingsOf(line, delimiter);
      const names = headings.map(plainName).map((name) => aliases.get(name) ?? name);
      if (names.length > 1 && names.includes(required)) return { index, delimiter, headings, names };
    }
  }
  throw new Error(`no header line names the column ${required}`);
}

function headingsOf(line, delimiter) {
  const [[, cells]] = recordsOf(line.replace(/^(#\t|[# ]+)/, ""), delimiter);
  const headings = [];
  for (const cell of cells) {
    // Even if the line is split at blanks, "Time (s)" is one heading.
    if (headings.length && /^[([]/.test(cell) && !plainName(cell)) headings.push(`${headings.pop()} ${cell}`);
    else if (cell || delimiter !== " ") headings.push(cell);
  }
  return headings;
}

// A heading in lower case, without its unit, blanks or punctuation: "Peak S/N" gives "peaksn", and "Time (s)" "time".
const plainName = (heading) => heading.toLowerCase().replace(/\(.*?\)|\[.*?\]|[^\p{L}\p{N}]/gu, "");

// Yields each record's first line, counted from 0, and its cells. A quoted cell may hold delimiters and newlines.
function* recordsOf(text, delimiter) {
  const cellPattern = new RegExp(` *(?:"((?:[^"]|"")*)")?([^${delimiter}\\n]*)([${delimiter}\\n])`, "gy");
  let [cells, firstLine, line] = [[], 0, 0];
  for (const [whole, inQuotes = "", bare, end] of `${text}\n`.matchAll(cellPattern)) {
    cells.push((inQuotes.replaceAll('""', '"') + bare).trim());
    line += whole.split("\n").length - 1;
    if (end === "\n") {
      yield [firstLine, cells];
      [cells, firstLine] = [[], line];
    }
  }
}
