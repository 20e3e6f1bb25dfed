// The table of candidates: its rows, order and filter.

// Strings among the children become text nodes, so that a name can never be markup.
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const ROW_HEIGHT = 27; // pixels, as in the style sheet
const SPARE_ROWS = 20; // At least so many rows exist beyond each end of the view.

// The pixels that the table may take. The style sheet puts it beside the sheet, or in a narrow window above it.
function tableWidth() {
  if (state.view === "table") return Infinity;
  return innerWidth > 900 ? 0.46 * innerWidth : innerWidth - 16;
}

function showHeadings() {
  state.columns = columnsWithin(columns, tableWidth(), state.sortedBy);
  const order = state.descending ? "descending" : "ascending";
  const headings = state.columns.map((column) => {
    const button = element("button", { onclick: () => sortBy(column), title: column.hint ?? "" }, column.heading);
    const ariaSort = column === state.sortedBy ? order : null;
    const heading = element("th", { className: column.text ? "text" : "", ariaSort }, button);
    heading.style.width = `${column.width}px`;
    return heading;
  });
  state.shown = []; // The rows must be made again, with the new columns.
  byId("candidates").tHead.rows[0].replaceChildren(...headings);
  byId("candidates").style.width = `${state.columns.reduce((sum, { width }) => sum + width, 0)}px`;
}

// Only the rows near the view are made, so that ten thousand candidates cost no more than a hundred.
function showRows() {
  const { scrollTop, clientHeight } = byId("rows");
  const count = Math.ceil(clientHeight / ROW_HEIGHT) + 3 * SPARE_ROWS;
  // The first row moves in steps, so that most scrolling changes nothing.
  const start = (Math.floor(scrollTop / ROW_HEIGHT / SPARE_ROWS) - 1) * SPARE_ROWS;
  const first = Math.max(Math.min(start, state.listed.length - count), 0);
  const shown = state.listed.slice(first, first + count);
  const body = byId("candidates").tBodies[0];
  body.style.setProperty("--above", `${first * ROW_HEIGHT}px`);
  body.style.setProperty("--below", `${(state.listed.length - first - shown.length) * ROW_HEIGHT}px`);
  if (shown.length !== body.rows.length || shown.some((candidate, index) => candidate !== state.shown[index])) {
    body.replaceChildren(...shown.map(rowOf));
  }
  state.shown = shown;
  shown.forEach((candidate, index) => markRow(body.rows[index], candidate));
}

function scrollToSelected() {
  const view = byId("rows");
  const top = indexOfSelected() * ROW_HEIGHT;
  const height = view.clientHeight - byId("candidates").tHead.offsetHeight;
  const margin = Math.max(Math.min(2 * ROW_HEIGHT, (height - ROW_HEIGHT) / 2), 0);
  showRows(); // The list may have grown, and must have its full length before it is scrolled.
  view.scrollTop = Math.max(Math.min(view.scrollTop, top - margin), top + ROW_HEIGHT + margin - height);
  showRows();
}

function rowOf(candidate) {
  const cells = state.columns.map((column) => {
    const properties = column.text ? { className: "text", title: candidate[column.name] ?? "" } : {};
    if (column.name === "dm" && candidate.dm_excess > 0) properties.className = "excess";
    return element("td", properties, cellText(column, candidate));
  });
  return element("tr", { onclick: () => select(candidate), ondblclick: () => showView("candidate") }, ...cells);
}

function markRow(row, candidate) {
  row.ariaCurrent = candidate === state.selected ? "true" : null;
  // Another sighting's label is only a hint, because the one that is now best may be of something else at that DM.
  const hint = !candidate.label && candidate.others?.find(({ label }) => label);
  const text = hint ? `(${LABELS[hint.label]})` : (LABELS[candidate.label] ?? "");
  if (row.dataset.label === candidate.label && row.lastChild.textContent === text) return;
  row.dataset.label = candidate.label;
  Object.assign(row.lastChild, { textContent: text, title: hint ? `Labelled in ${hint.pointing}` : "" });
  row.lastChild.classList.toggle("hint", Boolean(hint));
}

const collator = new Intl.Collator("en", { numeric: true });

// A candidate with no value in the column comes last, whichever way the table is sorted.
function orderBy({ name, text }, descending) {
  return (one, other) => {
    const [a, b] = [one[name], other[name]];
    if (isMissing(a) || isMissing(b)) return isMissing(a) - isMissing(b) || one.id - other.id;
    return (text ? collator.compare(a, b) : a - b) * (descending ? -1 : 1) || one.id - other.id;
  };
}

const TEXT_FIELDS = ["pointing", "beam", "known_source", "raw_check", "evidence", "label"];
const FIELD_ALIASES = {
  "#": "id", "s/n": "snr", sum: "snr", peak: "peak_snr", pulses: "n_pulses", beams: "n_beams", pointings: "n_pointings",
  p: "period", signif: "score", significance: "score", excess: "dm_excess", l: "gl", b: "gb",
};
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
    const isIn = (text) => text?.toLowerCase().includes(term);
    const isInOthers = ({ others }) => others?.some(({ pointing }) => isIn(pointing));
    if (!word) return (candidate) => TEXT_FIELDS.some((name) => isIn(candidate[name])) || isInOthers(candidate);
    if (Number.isNaN(parseFloat(number))) return () => true; // The number is still being typed.
    const decimals = Math.min(number.split(".")[1]?.length ?? 0, 20);
    return (candidate) => {
      const value = word === "ms" ? 1000 * candidate.width : candidate[FIELD_ALIASES[word] ?? word];
      // A name is compared by the number at its end, as in beam=16.
      if (typeof value === "string") return sign === "=" && Number(/\d+$/.exec(value)?.[0]) === Number(number);
      return typeof value === "number" && COMPARISONS[sign](value, Number(number), decimals);
    };
  });
  return (candidate) => tests.every((test) => test(candidate));
}

function isOfKind(candidate, kind) {
  // A doubtful match ends in a remark in brackets, and counts as not known.
  if (kind === "new") return !candidate.known_source || candidate.known_source.endsWith(")");
  if (kind === "excess") return candidate.dm_excess > 0;
  return kind === "all" || (candidate.label || "unlabelled") === kind;
}
