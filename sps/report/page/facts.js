// What is said of the selected candidate, above its sheet.

const signed = (value, decimals) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(decimals);
const link = (href, text) => element("a", { href }, text);

// Lists pairs of a name and a value. A sheet has the measurements, so they are given only where there is none.
function factsOf(candidate) {
  const facts = [
    ...(candidate.sheet ? [] : measurementsOf(candidate)),
    ["Evidence", candidate.evidence],
    ...sightingsOf(candidate),
    ...positionFactsOf(candidate),
    ...catalogueOf(candidate),
  ];
  return facts.filter(([, value]) => value);
}

const FRAMES = { topocentric: "topocentric", barycentric: "barycentric", unknown: "in the events' own times" };

function measurementsOf(candidate) {
  const { dm, dm_error, snr, peak_snr, n_pulses, n_recovered, n_beams, period, period_error, period_fap } = candidate;
  const { rate, rate_low, rate_high } = candidate;
  const facts = [
    ["Beam", candidate.beam + (n_beams > 1 ? ` and ${n_beams - 1} more` : "")],
    ["DM (pc cm⁻³)", withError(dm, dm_error) + (candidate.dm_flag ? ` (${candidate.dm_flag})` : "")],
    ["Pulses", n_pulses + (n_recovered ? ` (${n_recovered} recovered)` : "")],
    ["Peak S/N", peak_snr.toFixed(1)],
    ["Summed S/N", n_pulses > 1 && snr.toFixed(1)],
    ["Time (s)", candidate.time.toFixed(3)],
    ["Width (ms)", milliseconds(candidate.width)],
    ["Significance", run.preset !== "paper" && candidate.score?.toFixed(1)],
    ["Raw data", candidate.raw_check],
    ["Pulses an hour (95%)", !isMissing(rate) && `${rate} (${rate_low} to ${rate_high})`],
  ];
  if (isMissing(period)) return facts;
  const fap = period_fap < 1e-9 ? "< 1e-9" : period_fap?.toExponential(0);
  return [...facts, ["Period (s)", `${withError(period, period_error)} ${FRAMES[candidate.period_frame] ?? ""}`.trim()], ["False alarm", fap]];
}

const MOST_LINKED = 8;

function sightingsOf(candidate) {
  if (run.pointing) {
    const more = candidate.n_pointings > 1 ? `seen in ${candidate.n_pointings} pointings` : "only in this pointing";
    return [["In the survey", link(`../index.html#${candidate.key}`, more)]];
  }
  if (!run.pointings) return [];
  const linkTo = ({ pointing, key }) => link(`${pointingsByName.get(pointing).page}#${key}`, pointing);
  const others = candidate.others ?? [];
  const described = others.slice(0, MOST_LINKED).flatMap((other, index) => [
    index ? ", " : "",
    linkTo(other),
    ` (S/N ${other.peak_snr.toFixed(1)}${other.label ? `, labelled ${LABELS[other.label]}` : ""})`,
  ]);
  if (others.length > MOST_LINKED) described.push(` and ${others.length - MOST_LINKED} more`);
  return [["Pointing", linkTo(candidate)], ["Also in", others.length && element("span", {}, ...described)]];
}

function positionFactsOf(candidate) {
  const { ra, dec, gl, gb, dm_galaxy, dm_excess, fit_ra, fit_dec, fit_major, fit_minor, fit_angle } = candidate;
  const facts = [];
  if (!isMissing(fit_ra)) {
    const region = `${angle(fit_major)} × ${angle(fit_minor)} at ${fit_angle?.toFixed(0) ?? 0}°`;
    facts.push(["Fitted RA, Dec", equatorial(fit_ra, fit_dec) + (isMissing(fit_major) ? "" : ` ± ${region}`)]);
  } else if (!isMissing(ra)) {
    facts.push(["Beam's RA, Dec", equatorial(ra, dec)]);
  }
  if (!isMissing(gl)) facts.push(["Galactic l, b", `${gl.toFixed(2)}°, ${signed(gb, 2)}°`]);
  if (!isMissing(dm_galaxy)) {
    const excess = dm_excess > 0 ? element("mark", {}, `▲ ${dm_excess.toFixed(0)} beyond it`) : "";
    facts.push(["Galaxy's greatest DM", element("span", {}, `${dm_galaxy.toFixed(1)} `, excess)]);
  }
  const { distance, redshift_low, redshift_high } = candidate;
  if (!isMissing(distance)) facts.push(["Distance (NE2001)", `${distance} kpc`]);
  if (!isMissing(redshift_low)) {
    facts.push(["Redshift", `${redshift_low.toFixed(2)} ${redshift_high ? `to ${redshift_high.toFixed(2)}` : "or more"}`]);
  }
  return facts;
}

function catalogueOf({ known_source, known_dm, known_period, known_separation, nearest_known, beam_radius }) {
  if (known_source) {
    const parts = [
      !isMissing(known_dm) && `DM ${known_dm.toFixed(2)}`,
      !isMissing(known_period) && `P ${known_period.toPrecision(6)} s`,
      !isMissing(known_separation) && `${angle(known_separation)} away`,
    ];
    return [["In the catalogue", parts.filter(Boolean).join(", ")]];
  }
  return [
    ["No match; nearest of like DM", nearest_known],
    ["Beam radius assumed", (nearest_known || run.has_catalogue) && !isMissing(beam_radius) && angle(beam_radius)],
  ];
}

// Rounds a value and its error to the error's first digit, or to its second if the first is a 1.
function withError(value, error) {
  if (!(error > 0)) return String(Number(value.toPrecision(7)));
  const decimals = Math.min(Math.max(-Math.floor(Math.log10(error / 2)), 0), 12);
  return `${value.toFixed(decimals)} ± ${error.toFixed(decimals)}`;
}

function angle(degrees) {
  let [size, unit] = [degrees, "°"];
  for (const smallerUnit of ["′", "″"]) {
    if (size < 1) [size, unit] = [60 * size, smallerUnit];
  }
  return size.toFixed(size < 10 ? 1 : 0) + unit;
}

// Writes hours or degrees as HH:MM:SS. `turn` is the value, 24 or 360, at which they begin again.
function sexagesimal(value, decimals, turn) {
  const scale = 10 ** decimals;
  const ticks = Math.round(value * 3600 * scale);
  const padded = (part) => String(Math.floor(part)).padStart(2, "0");
  const seconds = ((ticks % (60 * scale)) / scale).toFixed(decimals).padStart(decimals ? 3 + decimals : 2, "0");
  return `${padded((ticks / scale / 3600) % turn)}:${padded((ticks / scale / 60) % 60)}:${seconds}`;
}

const equatorial = (ra, dec) =>
  `${sexagesimal(ra / 15, 1, 24)} ${dec < 0 ? "−" : "+"}${sexagesimal(Math.abs(dec), 0, 360)}`;

// Names the page's folder, or the one `levels` above it, for a command. The page may have moved since it was written.
function folderForShell(levels = 0) {
  if (location.protocol !== "file:") return "DIR";
  try {
    return forShell(decodeURIComponent(location.pathname.split("/").slice(0, -1 - levels).join("/")));
  } catch {
    return "DIR";
  }
}

const forShell = (word) => (/^[\w/.+-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

// Makes the image of a plot or, if there is none, a note with the command that draws it.
function picture(source, subject, command) {
  const absent = (why) =>
    element("p", { className: "blank" }, `The ${subject} ${why}. To draw it, run `, element("code", {}, command));
  if (!source) return absent("was not drawn");
  const image = element("img", { src: source, alt: `The ${subject}` });
  image.onerror = () => image.replaceWith(absent("is not in its plots folder"));
  return image;
}
