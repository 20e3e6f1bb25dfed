// A survey's sky map: RA against Dec, east to the left, with its pointings and the candidates that pass the filter.

const SKY_MARGIN = { left: 58, top: 10, right: 14, bottom: 26 }; // pixels
const SKY_REACH = 8; // The pointer is on a mark if it is within so many pixels.
const RADIAN = Math.PI / 180;
// The grid may have these steps, which are round in seconds of time or of arc, and are converted to degrees.
const RA_STEPS = [1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 14400].map((seconds) => seconds / 240);
const DEC_STEPS = [10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 18000, 36000, 108000].map((seconds) => seconds / 3600);
const sky = { view: undefined, marks: [], drag: undefined };

// A candidate stands at its fitted position, or else at the centre of its beam.
function positionOf({ fit_ra, fit_dec, ra, dec }) {
  if (!isMissing(fit_ra)) return [fit_ra, fit_dec];
  return isMissing(ra) ? undefined : [ra, dec];
}

const skyPositions = () =>
  [...run.pointings.map(({ centre }) => centre), ...candidates.map(positionOf)].filter(Boolean);
const wrapped = (degrees) => ((degrees % 360) + 360) % 360;

// Finds the view that holds all positions. It is cut at the widest gap in RA, so a field around 0 h stays whole.
function wholeView(width, height) {
  const positions = skyPositions();
  const ras = Float64Array.from(positions, ([ra]) => ra).sort();
  const decs = Float64Array.from(positions, ([, dec]) => dec).sort();
  let [first, gap] = [ras[0], ras[0] + 360 - ras.at(-1)];
  ras.forEach((ra, index) => {
    if (index && ra - ras[index - 1] > gap) [first, gap] = [ra, ra - ras[index - 1]];
  });
  if (gap < 30) [first, gap] = [0, 0]; // The survey goes all the way round, so the map runs from 0 to 24 h.
  const raSpan = 360 - gap;
  const decSpan = Math.max(decs.at(-1) - decs[0], 0.1);
  const dec = (decs[0] + decs.at(-1)) / 2;
  // A small field keeps its shape, and a wide one is stretched in Dec to fill the map.
  const ratio = raSpan > 90 ? width / raSpan / (height / decSpan) : Math.cos(dec * RADIAN);
  const squeeze = Math.min(Math.max(ratio, 0.2), 1);
  const scale = 0.9 * Math.min(width / Math.max(raSpan * squeeze, 0.1), height / decSpan);
  // A degree of Dec takes `scale` pixels, and a degree of RA `squeeze` times as many.
  return { ra: first + raSpan / 2, dec, squeeze, scale };
}

// Gives the map's box in pixels, and the functions `x` and `y` that turn RA and Dec into pixels.
function skyFrame() {
  const { clientWidth, clientHeight } = byId("sky-map");
  const { left, top, right, bottom } = SKY_MARGIN;
  const [width, height] = [clientWidth - left - right, clientHeight - top - bottom];
  sky.view ??= wholeView(width, height);
  const { ra, dec, scale, squeeze } = sky.view;
  const x = (along) => left + width / 2 - (wrapped(along - ra + 180) - 180) * scale * squeeze;
  const y = (up) => top + height / 2 - (up - dec) * scale;
  return { left, top, width, height, x, y, raSpan: Math.min(width / scale / squeeze, 360), decSpan: height / scale };
}

function drawSky() {
  if (byId("sky").hidden) return;
  const canvas = byId("sky-map");
  [canvas.width, canvas.height] = [canvas.clientWidth * devicePixelRatio, canvas.clientHeight * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const frame = skyFrame();
  drawGrid(pen, frame);
  pen.beginPath();
  pen.rect(frame.left, frame.top, frame.width, frame.height);
  pen.clip();
  drawGalacticPlane(pen, frame);
  drawMarks(pen, frame);
  const unplaced = state.listed.filter((candidate) => !positionOf(candidate)).length;
  byId("sky-note").textContent = unplaced ? `${counted(unplaced, "candidate")} with no position` : "";
}

function drawGrid(pen, { left, top, width, height, x, y, raSpan, decSpan }) {
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#5f6670", strokeStyle: "#e9ebee" });
  const ticks = (centre, span, steps) => {
    const step = steps.find((each) => span / each <= 9) ?? steps.at(-1);
    const first = Math.ceil((centre - span / 2) / step);
    return Array.from({ length: Math.floor((centre + span / 2) / step) - first + 1 }, (_, n) => (first + n) * step);
  };
  const brief = (text, units) =>
    text.replace(/(:00)+$/, "").split(":").map((part, index) => part + units[index]).join("");
  pen.beginPath();
  pen.textAlign = "center";
  for (const ra of ticks(sky.view.ra, raSpan, RA_STEPS)) {
    pen.moveTo(x(ra), Math.max(top, y(90)));
    pen.lineTo(x(ra), Math.min(top + height, y(-90)));
    pen.fillText(brief(sexagesimal(wrapped(ra) / 15, 0, 24), "hms"), x(ra), top + height + 16);
  }
  pen.textAlign = "right";
  for (const dec of ticks(sky.view.dec, decSpan, DEC_STEPS).filter((each) => Math.abs(each) <= 90)) {
    pen.moveTo(left, y(dec));
    pen.lineTo(left + width, y(dec));
    const text = (dec < 0 ? "−" : "+") + brief(sexagesimal(Math.abs(dec), 0, 360), "°′″");
    pen.fillText(text, left - 4, y(dec) + 4, left - 6);
  }
  pen.stroke();
  pen.strokeStyle = "#c4c9d0";
  pen.strokeRect(left, top, width, height);
}

// The Galactic plane is the great circle about the Galaxy's north pole, which is at RA 192.859° and Dec 27.128°.
const planeDec = (ra) => -Math.atan(Math.cos((ra - 192.859) * RADIAN) / Math.tan(27.128 * RADIAN)) / RADIAN;

function drawGalacticPlane(pen, { x, y, raSpan }) {
  pen.beginPath();
  for (let share = -0.4999; share < 0.505; share += 0.005) {
    const ra = sky.view.ra + Math.min(share, 0.4999) * raSpan;
    pen.lineTo(x(ra), y(planeDec(ra)));
  }
  pen.setLineDash([6, 4]);
  pen.strokeStyle = "#9aa1ab";
  pen.stroke();
  pen.setLineDash([]);
}

function drawMarks(pen, { x, y }) {
  const placed = (position, what) => ({ x: x(position[0]), y: y(position[1]), ...what });
  const rings = run.pointings.filter(({ centre }) => centre).map((pointing) => placed(pointing.centre, { pointing }));
  const dots = state.listed.filter(positionOf).map((candidate) => placed(positionOf(candidate), { candidate }));
  sky.marks = [...dots, ...rings];
  const circle = (mark, radius) => {
    pen.beginPath();
    pen.arc(mark.x, mark.y, radius, 0, 2 * Math.PI);
  };
  pen.strokeStyle = "#b8bec6";
  for (const ring of rings) {
    circle(ring, rings.length > 500 ? 3 : 10);
    pen.stroke();
  }
  // The key beside the map has the colours. The first of the list is drawn last, so that nothing hides it.
  const colours = new Map([...byId("sky-key").children].map((key) => [key.dataset.kind, getComputedStyle(key).color]));
  const largest = dots.length > 1000 ? 3 : 7;
  for (const dot of [...dots].reverse()) {
    const { label, known_source, dm_excess, peak_snr } = dot.candidate;
    const kind = label || (known_source && "known") || (dm_excess > 0 && "excess") || "other";
    pen.fillStyle = colours.get(kind);
    circle(dot, Math.min(Math.max(0.4 * largest * Math.log10(peak_snr), 1.5), largest));
    pen.fill();
  }
  const chosen = dots.find(({ candidate }) => candidate === state.selected);
  if (!chosen) return;
  Object.assign(pen, { strokeStyle: "#1a1a1a", lineWidth: 2 });
  circle(chosen, 13);
  pen.stroke();
}

// Finds the mark under the pointer. A candidate goes before a pointing, and of marks at one place the first is taken.
function markAt({ offsetX, offsetY }) {
  const distance = (mark) => Math.round(Math.hypot(mark.x - offsetX, mark.y - offsetY) / 3) * 3;
  const near = sky.marks.filter((mark) => distance(mark) <= SKY_REACH * (mark.pointing ? 1.5 : 1));
  return near.sort((one, other) => !one.candidate - !other.candidate || distance(one) - distance(other))[0];
}

function moveSky(right, down, zoom = 1) {
  const view = sky.view;
  view.ra += right / view.scale / view.squeeze;
  view.dec = Math.min(Math.max(view.dec + down / view.scale, -90), 90);
  view.scale = Math.min(Math.max(view.scale * zoom, 1), 1e5);
}

function connectSky() {
  const canvas = byId("sky-map");
  canvas.onwheel = (event) => {
    event.preventDefault();
    const { left, top, width, height } = skyFrame();
    const [right, down] = [event.offsetX - left - width / 2, event.offsetY - top - height / 2];
    moveSky(-right, -down, event.deltaY < 0 ? 1.3 : 1 / 1.3);
    moveSky(right, down); // The point under the pointer stays where it is.
    drawSky();
  };
  canvas.onpointerdown = ({ clientX, clientY }) => (sky.drag = { clientX, clientY, distance: 0 });
  canvas.onpointermove = (event) => {
    if (event.buttons && sky.drag) {
      const [right, down] = [event.clientX - sky.drag.clientX, event.clientY - sky.drag.clientY];
      const distance = sky.drag.distance + Math.hypot(right, down);
      sky.drag = { clientX: event.clientX, clientY: event.clientY, distance };
      moveSky(right, down);
      drawSky();
      return;
    }
    const { candidate, pointing } = markAt(event) ?? {};
    canvas.title = candidate ? `Candidate ${candidate.id}, DM ${candidate.dm.toFixed(1)}` : (pointing?.name ?? "");
    canvas.style.cursor = canvas.title ? "pointer" : "";
  };
  canvas.onclick = (event) => {
    if (sky.drag?.distance > 4) return; // This click is only the end of a drag.
    const { candidate, pointing } = markAt(event) ?? {};
    if (pointing) location.assign(pointing.page);
    if (!candidate) return;
    select(candidate);
    showView("candidate");
  };
  byId("sky-whole").onclick = () => {
    sky.view = undefined;
    drawSky();
  };
}
