// The state of the page, and what its keys and buttons do. This script comes last, and starts the page.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("data").textContent);
const candidates = run.candidates.sort((one, other) => one.id - other.id);
// A sighting is one pointing's candidate, and a label belongs to a sighting. On a survey's page, a candidate is its
// source's best sighting, and lists the others.
const sightings = candidates.flatMap((candidate) => [candidate, ...(candidate.others ?? [])]);
for (const sighting of sightings) Object.assign(sighting, { beam: sighting.beam ?? "", label: storedLabel(sighting) });
// A survey's page has `run.pointings`, the page of one of its pointings has `run.pointing`, and any other has neither.
const pointings = run.pointing ? [run.pointing] : (run.pointings ?? []);
const pointingsByName = new Map(pointings.map((pointing) => [pointing.name, pointing]));
const pointingsByFolder = new Map(pointings.map((pointing) => [pointing.folder, pointing]));
const columns = columnsFor(candidates);
const VIEWS = ["candidate", "table", "sky", "overview"];
const state = {
  view: "candidate",
  columns, // those that fit
  listed: [], // the candidates that pass the filter, in the order of the table
  shown: [], // those of them whose rows exist
  selected: undefined,
  sortedBy: columns[0],
  descending: false,
  undo: [], // for each change of labels, the pairs of a sighting and its earlier label
  unsaved: false, // The browser has refused to keep a label since the last download.
};

const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const indexOfSelected = () => state.listed.indexOf(state.selected);

function notify(text) {
  Object.assign(byId("notice"), { textContent: text, title: text });
}

function showList() {
  const passes = filterFrom(byId("filter").value);
  state.listed = candidates.filter((candidate) => passes(candidate) && isOfKind(candidate, byId("only").value));
  state.listed.sort(orderBy(state.sortedBy, state.descending));
  showHeadings();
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
  state.selected = candidate;
  byId("show-candidate").disabled = !candidate;
  // The table and the map stay open, since they show where the candidate is.
  if (state.view === "candidate" || state.view === "overview") showView(candidate ? "candidate" : "overview");
  else drawSky();
  scrollToSelected();
  if (!candidate) return;
  byId("title").textContent = `Candidate ${candidate.id}`;
  byId("known").textContent = candidate.known_source ?? "";
  showFacts(candidate);
  showPicture(false);
  showVerdict();
  const next = state.listed[indexOfSelected() + 1];
  if (next?.sheet) new Image().src = next.sheet; // The next sheet is then ready when it is wanted.
  try {
    history.replaceState(null, "", `#${run.pointing || run.pointings ? candidate.key : candidate.id}`);
  } catch {
    // Some browsers limit how often the address may change. A reload then merely starts at another candidate.
  }
}

function step(count) {
  select(state.listed[Math.min(Math.max(indexOfSelected() + count, 0), state.listed.length - 1)]);
}

function showPicture(isGallery) {
  const candidate = state.selected;
  const command = `sps plot ${folderForShell()} --candidates ${run.pointing ? candidate.local_id : candidate.id}`;
  const kind = isGallery ? "gallery" : "sheet";
  // The image is made anew, because one whose source changes would go on showing the last candidate while it loads.
  byId("sheet").replaceChildren(picture(candidate[kind], `${kind} of candidate ${candidate.id}`, command));
  Object.assign(byId("gallery"), { hidden: !candidate.gallery, ariaPressed: isGallery });
}

function toggleGallery() {
  if (state.view === "candidate" && state.selected.gallery) showPicture(byId("gallery").ariaPressed !== "true");
}

function showFacts(candidate) {
  const facts = factsOf(candidate).map(([name, value]) => [element("dt", {}, name), element("dd", {}, value)]);
  byId("facts").replaceChildren(...facts.map((fact) => element("div", {}, ...fact)));
  const notes = [];
  if (candidate.sheet_number !== undefined) {
    const oldNumber = candidate.sheet_number ? `, and calls it ${candidate.sheet_number}` : "";
    notes.push(`This sheet is older than the survey's numbers${oldNumber}.`);
  }
  if (candidate.clustered) notes.push(`A label here is only your record: ${CANNOT_LEARN}.`);
  byId("caveat").textContent = notes.join(" ");
}

function showView(view) {
  const hasWidthChanged = (view === "table") !== (state.view === "table");
  state.view = document.body.dataset.view = view;
  for (const each of VIEWS) {
    if (byId(each)) byId(each).hidden = each !== view;
    byId(`show-${each}`).ariaPressed = each === view;
  }
  // A survey's overview may be long, so it is made only when it is first wanted.
  if (view === "overview" && !byId("stages").rows.length) fillOverview();
  if (hasWidthChanged) layOut();
  else drawSky();
}

function toggleView(view) {
  if (byId(`show-${view}`).hidden || !candidates.length) return;
  if (state.view !== view) showView(view);
  else showView(state.selected ? "candidate" : "overview");
}

function layOut() {
  showHeadings();
  scrollToSelected();
  drawSky();
}

function showVerdict() {
  const label = state.selected?.label;
  for (const button of byId("verdicts").children) button.ariaPressed = Boolean(label) && button.dataset.label === label;
}

function showLabels() {
  showRows();
  showVerdict();
  showProgress();
  drawSky();
}

function showProgress() {
  const done = candidates.filter(({ label }) => label);
  const [count, all] = [done, candidates].map(({ length }) => length.toLocaleString("en"));
  byId("tally").textContent = `${count} of ${all} labelled`;
  byId("download").disabled = !sightings.some(({ label }) => label);
  const parts = Object.keys(LABELS).map((kind) => {
    const part = element("span");
    part.dataset.label = kind;
    part.style.width = `${(100 * done.filter(({ label }) => label === kind).length) / candidates.length}%`;
    return part;
  });
  byId("progress-bar").replaceChildren(...parts);
}

// Takes pairs of a sighting and its new label, and returns the pairs that would undo the change.
function setLabels(changes) {
  const before = changes.map(([candidate]) => [candidate, candidate.label]);
  for (const [candidate, label] of changes) {
    candidate.label = label;
    state.unsaved = !storeLabel(candidate) || state.unsaved;
  }
  showLabels();
  byId("advice").replaceChildren();
  if (state.unsaved) notify("This browser is not keeping labels: download them before you leave.");
  return before;
}

function labelSelected(label) {
  const [candidate, index] = [state.selected, indexOfSelected()];
  if (!candidate || byId("candidate").hidden) return;
  notify(`Candidate ${candidate.id}: ${LABELS[label] ?? "no label"}`);
  state.undo.push(setLabels([[candidate, label]]));
  if (!isOfKind(candidate, byId("only").value)) {
    state.listed.splice(index, 1);
    showListSize();
    select(state.listed[index] ?? state.listed.at(-1));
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
  const after = indexOfSelected() + 1;
  const next = [...state.listed.slice(after), ...state.listed.slice(0, after)].find(({ label }) => !label);
  if (next) select(next);
  else notify("Every candidate in the list has a label");
}

async function loadLabels(file) {
  try {
    const { changes, nSkipped } = await readLabels(file);
    const skipped = nSkipped ? `; skipped ${counted(nSkipped, "row")} with no match` : "";
    notify(`Loaded ${counted(changes.length, "label")}${skipped}`);
    if (changes.length) state.undo.push(setLabels(changes));
    showList();
  } catch (error) {
    notify(`Cannot load ${file.name}: ${error.message}`);
  }
}

function toggleWide() {
  document.body.classList.toggle("wide");
  scrollToSelected();
}

function download() {
  const stem = run.pointing ? `${run.result}-${run.pointing.folder}` : run.result;
  // The browser would change any other character, and the advice would then name the wrong file.
  const file = `${stem.replace(/[^\p{L}\p{N} .+@-]/gu, "_")}-labels.csv`;
  saveFile(file, labelsAsCsv(run.result, sightings, pointingsByName));
  state.unsaved = false;
  byId("advice").replaceChildren(...trainingAdvice(sightings, folderForShell(run.pointing ? 1 : 0), file));
}

const MOVES = { arrowdown: 1, j: 1, arrowup: -1, k: -1, pagedown: 10, pageup: -10, end: Infinity, home: -Infinity };
const ACTIONS = {
  s: () => labelSelected("source"),
  r: () => labelSelected("rfi"),
  u: () => labelSelected("unsure"),
  x: () => labelSelected(""),
  z: undo,
  n: selectUnlabelled,
  f: () => state.view === "candidate" && toggleWide(),
  g: toggleGallery,
  t: () => toggleView("table"),
  m: () => toggleView("sky"),
  o: () => toggleView("overview"),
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
  } else if (key === "enter" && event.target === document.body && state.selected) {
    showView("candidate");
  } else if (key in ACTIONS) {
    event.preventDefault();
    if (!event.repeat) ACTIONS[key](); // A key that is held down must not label candidates that nobody saw.
  }
}

function sortBy(column) {
  state.descending = column === state.sortedBy ? !state.descending : Boolean(column.bestFirst);
  state.sortedBy = column;
  showList();
  select(state.listed[0]);
}

function connectControls() {
  byId("rows").onscroll = showRows;
  for (const button of byId("verdicts").children) button.onclick = () => labelSelected(button.dataset.label);
  byId("filter").oninput = byId("only").onchange = showList;
  byId("sheet").onclick = ({ target }) => {
    if (target.tagName === "IMG") toggleWide();
  };
  for (const view of VIEWS) byId(`show-${view}`).onclick = () => showView(view);
  byId("gallery").onclick = toggleGallery;
  byId("load").onclick = () => byId("load-file").click();
  byId("load-file").onchange = ({ target }) => loadLabels(target.files[0]).then(() => (target.value = ""));
  byId("download").onclick = download;
  addEventListener("resize", layOut);
  addEventListener("keydown", onKey);
  addEventListener("beforeunload", (event) => state.unsaved && event.preventDefault());
  // Another tab may change a label.
  addEventListener("storage", ({ key }) => {
    for (const sighting of sightings) {
      if (STORAGE_PREFIX + sighting.key === key) sighting.label = storedLabel(sighting);
    }
    showLabels();
  });
  connectSky();
}

// Shows the warnings, and hides the buttons and choices for which this result has no use.
function fitToResult() {
  for (const problem of run.problems) byId("problems").append(element("li", {}, problem));
  byId("problem-count").textContent = counted(run.problems.length, "warning");
  byId("problem-count").hidden = !run.problems.length;
  byId("show-sky").hidden = !(run.pointings && skyPositions().length);
  byId("up").hidden = !run.pointing;
  byId("up").textContent = run.result;
  if (!candidates.some(({ dm_excess }) => dm_excess > 0)) {
    for (const part of document.querySelectorAll("[value=excess], [data-kind=excess]")) part.remove();
  }
  document.body.classList.toggle("no-candidates", !candidates.length);
}

// Finds the candidate that the address names. A survey's pages link by key, because its numbers change as it grows.
function linkedCandidate() {
  const isLinked = ({ id, key }) => location.hash === `#${key}` || location.hash === `#${id}`;
  return candidates.find(isLinked) ?? candidates.find(({ others }) => others?.some(isLinked));
}

connectControls();
fitToResult();
showProgress();
state.selected = linkedCandidate();
showList();
