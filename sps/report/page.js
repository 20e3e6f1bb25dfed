// What is selected, and what the keys and buttons do.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("data").textContent);
const candidates = run.candidates.map((candidate) => ({ ...candidate, label: storedLabel(candidate) }));
const columns = columnsFor(candidates);
const rows = new Map(candidates.map((candidate) => [candidate, rowOf(candidate, columns)]));
const state = { listed: [], selected: undefined, sortedBy: columns[0], descending: false, undo: [], unsaved: false };

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const placeOfSelected = () => state.listed.indexOf(state.selected);

function notify(text) {
  Object.assign(byId("notice"), { textContent: text, title: text });
}

function showList() {
  const passes = filterFrom(byId("filter").value);
  state.listed = candidates.filter((candidate) => passes(candidate) && isOfKind(candidate, byId("only").value));
  state.listed.sort(orderBy(state.sortedBy, state.descending));
  const body = element("tbody");
  for (const candidate of state.listed) body.append(rows.get(candidate));
  byId("candidates").tBodies[0].replaceWith(body);
  byId("candidates").querySelectorAll("th").forEach((heading, place) => {
    heading.ariaSort = columns[place] === state.sortedBy ? (state.descending ? "descending" : "ascending") : null;
  });
  showListSize();
  select(state.listed.includes(state.selected) ? state.selected : state.listed[0]);
}

function showListSize() {
  const [count, all] = [state.listed.length, candidates.length];
  byId("shown").textContent = count < all ? `${count} of ${all}` : "";
  byId("empty").textContent = all ? "No candidate passes this filter." : "This search found no candidates.";
  byId("empty").hidden = count > 0;
}

function select(candidate) {
  rows.get(state.selected)?.removeAttribute("aria-current");
  state.selected = candidate;
  byId("show-sheet").disabled = !candidate;
  showOverview(!candidate);
  if (!candidate) return;
  rows.get(candidate).ariaCurrent = "true";
  rows.get(candidate).scrollIntoView({ block: "nearest" });
  byId("title").textContent = `Candidate ${candidate.id}`;
  byId("known").textContent = candidate.known_source;
  const facts = factsOf(candidate).map(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
  byId("facts").replaceChildren(...facts.map((fact) => element("div", {}, ...fact)));
  byId("facts").hidden = Boolean(candidate.sheet); // which has them all
  // A new element, since one whose source changes would go on showing the last candidate while it loads.
  const command = `sps plot ${folderForShell()} --candidates ${candidate.id}`;
  byId("sheet").replaceChildren(picture(candidate.sheet, `sheet of candidate ${candidate.id}`, command));
  showLabel(candidate);
  const next = state.listed[placeOfSelected() + 1];
  if (next?.sheet) new Image().src = next.sheet;
  try {
    history.replaceState(null, "", `#${candidate.id}`);
  } catch {
    // Some browsers ration these; a reload then starts at another candidate, which is all.
  }
}

function step(count) {
  select(state.listed[Math.min(Math.max(placeOfSelected() + count, 0), state.listed.length - 1)]);
}

function factsOf(candidate) {
  const { dm, dm_error, snr, peak_snr, n_pulses, n_recovered, n_beams, period, period_error, period_fap } = candidate;
  const facts = [
    ["Beam", candidate.beam + (n_beams > 1 ? ` and ${n_beams - 1} more` : "")],
    ["DM (pc cm⁻³)", withError(dm, dm_error)],
    ["Pulses", n_pulses + (n_recovered ? ` (${n_recovered} recovered)` : "")],
    ["Peak S/N", peak_snr.toFixed(1) + (n_pulses > 1 ? ` of ${snr.toFixed(1)}` : "")],
    ["Time (s)", candidate.time.toFixed(3)],
    ["Width (ms)", String(Number((1000 * candidate.width).toPrecision(3)))],
  ];
  if (candidate.raw_check) facts.push(["Raw data", candidate.raw_check]);
  if (period === null) return facts;
  const fap = period_fap < 1e-9 ? "< 1e-9" : period_fap.toExponential(0);
  return [...facts, ["Period (s)", withError(period, period_error)], ["False alarm", fap]];
}

// Both to the error's first digit, or to its second after a 1.
function withError(value, error) {
  if (!(error > 0)) return value.toFixed(2);
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(error / 2)), 0), 12);
  return `${value.toFixed(decimals)} ± ${error.toFixed(decimals)}`;
}

// Where the page is now, which need not be where it was written.
function folderForShell() {
  if (location.protocol !== "file:") return "DIR";
  let path = location.pathname.replace(/\/[^/]*$/, "");
  try {
    path = decodeURIComponent(path);
  } catch {
    return "DIR";
  }
  return /^[\w/.+-]+$/.test(path) ? path : `'${path.replaceAll("'", "'\\''")}'`;
}

function picture(source, subject, command) {
  const absent = (why) =>
    element("p", { className: "blank" }, `The ${subject} ${why}. To draw it, run `, element("code", {}, command));
  if (!source) return absent("was not drawn");
  const image = element("img", { src: source, alt: `The ${subject}` });
  image.onerror = () => image.replaceWith(absent("is not in the plots folder beside this page"));
  return image;
}

function showOverview(shown) {
  byId("overview").hidden = !shown;
  byId("candidate").hidden = shown;
  byId("show-overview").ariaPressed = shown;
  byId("show-sheet").ariaPressed = !shown;
}

function fillOverview() {
  byId("overview-plot").append(picture(run.overview, "overview plot", `sps plot ${folderForShell()}`));
  for (const problem of run.problems) byId("problems").append(element("li", {}, problem));
  byId("problem-count").textContent = counted(run.problems.length, "warning");
  byId("problem-count").hidden = !run.problems.length;
  const line = (count, text, className, barred = true) => {
    const bar = element("div", { hidden: !(barred && count) });
    bar.style.width = `${(100 * count) / run.pulses}%`;
    const cells = [count.toLocaleString("en"), text, bar].map((cell) => element("td", {}, cell));
    return element("tr", { className }, ...cells);
  };
  byId("stages").tBodies[0].append(
    line(run.events, `events in ${counted(run.beams, "beam")}`, "kept", false),
    line(run.pulses, "pulses", "kept"),
    ...run.removed.map(([reason, count]) => line(count, `removed: ${reason}`, "")),
    line(run.accepted, `accepted${run.recovered ? `, ${run.recovered} of them by DM and phase` : ""}`, "kept"),
    line(candidates.length, candidates.length === 1 ? "candidate" : "candidates", "kept", false),
  );
}

function showLabel(candidate) {
  rows.get(candidate).dataset.label = candidate.label;
  rows.get(candidate).lastChild.textContent = LABELS[candidate.label] ?? "";
  if (candidate !== state.selected) return;
  for (const button of byId("verdicts").children) {
    button.ariaPressed = Boolean(candidate.label) && button.dataset.label === candidate.label;
  }
}

function showProgress() {
  const done = candidates.filter(({ label }) => label);
  byId("tally").textContent = `${done.length} of ${candidates.length} labelled`;
  byId("download").disabled = !done.length;
  const parts = Object.keys(LABELS).map((kind) => {
    const part = element("span");
    part.dataset.label = kind;
    part.style.width = `${(100 * done.filter(({ label }) => label === kind).length) / candidates.length}%`;
    return part;
  });
  byId("progress-bar").replaceChildren(...parts);
}

// Takes pairs of a candidate and its new label, and returns the pairs that would undo it.
function setLabels(changes) {
  const before = changes.map(([candidate]) => [candidate, candidate.label]);
  for (const [candidate, label] of changes) {
    candidate.label = label;
    state.unsaved = !storeLabel(candidate) || state.unsaved;
    showLabel(candidate);
  }
  showProgress();
  if (state.unsaved) notify("This browser is not keeping labels: download them before you leave.");
  return before;
}

function labelSelected(label) {
  const [candidate, place] = [state.selected, placeOfSelected()];
  if (!candidate || byId("candidate").hidden) return;
  notify(`Candidate ${candidate.id}: ${LABELS[label] ?? "no label"}`);
  state.undo.push(setLabels([[candidate, label]]));
  if (!isOfKind(candidate, byId("only").value)) {
    state.listed.splice(place, 1);
    rows.get(candidate).remove();
    showListSize();
    select(state.listed[place] ?? state.listed.at(-1));
  } else if (label) {
    step(1);
  }
}

function undo() {
  const changes = state.undo.pop();
  notify(changes ? "Undone" : "Nothing to undo");
  if (!changes) return;
  setLabels(changes);
  showList();
  if (state.listed.includes(changes[0][0])) select(changes[0][0]);
}

function selectUnlabelled() {
  const after = placeOfSelected() + 1;
  const next = [...state.listed.slice(after), ...state.listed.slice(0, after)].find(({ label }) => !label);
  if (next) select(next);
  else notify("Every candidate in the list has a label");
}

async function loadLabels(file) {
  try {
    const all = labelsFromCsv(await file.text(), candidates);
    const here = all.filter(([candidate]) => candidate);
    const left = all.length - here.length;
    notify(`Loaded ${counted(here.length, "label")}${left ? `; skipped ${counted(left, "row")} with no match` : ""}`);
    if (here.length) state.undo.push(setLabels(here));
    showList();
  } catch (error) {
    notify(`Cannot load ${file.name}: ${error.message}`);
  }
}

function toggleWide() {
  document.body.classList.toggle("wide");
  rows.get(state.selected)?.scrollIntoView({ block: "nearest" });
}

const MOVES = { arrowdown: 1, j: 1, arrowup: -1, k: -1, pagedown: 10, pageup: -10, end: Infinity, home: -Infinity };
const ACTIONS = {
  s: () => labelSelected("source"),
  r: () => labelSelected("rfi"),
  u: () => labelSelected("unsure"),
  x: () => labelSelected(""),
  z: undo,
  n: selectUnlabelled,
  f: toggleWide,
  o: () => showOverview(byId("overview").hidden || !state.selected),
  "/": () => {
    document.body.classList.remove("wide");
    byId("filter").focus();
  },
};

function onKey(event) {
  const key = event.key.toLowerCase();
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target === byId("filter")) {
    if (["enter", "escape", "arrowdown", "arrowup"].includes(key)) event.target.blur();
  } else if (event.target === byId("only") && key.startsWith("arrow")) {
    return;
  } else if (key in MOVES && state.selected) {
    event.preventDefault();
    step(MOVES[key]);
  } else if (key in ACTIONS) {
    event.preventDefault();
    if (!event.repeat) ACTIONS[key](); // a key held down must not label what nobody saw
  }
}

function sortBy(column) {
  state.descending = column === state.sortedBy ? !state.descending : Boolean(column.bestFirst);
  state.sortedBy = column;
  showList();
  select(state.listed[0]);
}

function connect() {
  for (const column of columns) {
    const button = element("button", { onclick: () => sortBy(column) }, column.heading);
    byId("candidates").tHead.rows[0].append(element("th", { className: column.text ? "text" : "" }, button));
  }
  for (const [candidate, row] of rows) row.onclick = () => select(candidate);
  for (const button of byId("verdicts").children) button.onclick = () => labelSelected(button.dataset.label);
  byId("filter").oninput = byId("only").onchange = showList;
  byId("sheet").onclick = ({ target }) => {
    if (target.tagName === "IMG") toggleWide();
  };
  byId("show-sheet").onclick = () => showOverview(false);
  byId("show-overview").onclick = () => showOverview(true);
  byId("load").onclick = () => byId("load-file").click();
  byId("load-file").onchange = ({ target }) => loadLabels(target.files[0]).then(() => (target.value = ""));
  byId("download").onclick = () => {
    saveFile(`${run.result}-labels.csv`, labelsAsCsv(run.result, candidates));
    state.unsaved = false;
  };
  addEventListener("keydown", onKey);
  addEventListener("beforeunload", (event) => state.unsaved && event.preventDefault());
  addEventListener("storage", ({ key }) => {
    for (const candidate of candidates.filter((each) => STORAGE_PREFIX + each.key === key)) {
      candidate.label = storedLabel(candidate);
      showLabel(candidate);
      showProgress();
    }
  });
}

connect();
fillOverview();
candidates.forEach(showLabel);
showProgress();
document.body.classList.toggle("no-candidates", !candidates.length);
state.selected = candidates.find(({ id }) => `#${id}` === location.hash);
showList();
