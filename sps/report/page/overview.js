// The overview: what each stage removed, and a pointing's plot or a survey's pointings.

function fillOverview() {
  const line = (count, text, className, hasBar = true) => {
    const bar = element("div", { hidden: !(hasBar && count) });
    bar.style.width = `${(100 * count) / run.pulses}%`;
    const cells = [count.toLocaleString("en"), text, bar].map((cell) => element("td", {}, cell));
    return element("tr", { className }, ...cells);
  };
  const place = counted(run.beams, "beam") + (run.pointings ? ` of ${counted(run.pointings.length, "pointing")}` : "");
  byId("stages").tBodies[0].append(
    line(run.events, `events in ${place}`, "kept", false),
    line(run.pulses, "pulses", "kept"),
    ...run.removed.map(([reason, count]) => line(count, `removed: ${reason}`, "")),
    line(run.accepted, `accepted${run.recovered ? `, ${run.recovered} of them by DM and phase` : ""}`, "kept"),
    line(candidates.length, candidates.length === 1 ? "candidate" : "candidates", "kept", false),
  );
  if (run.pointings) byId("overview").append(element("h2", {}, "Pointings"), pointingsTable());
  else byId("overview").append(picture(run.overview, "overview plot", `sps plot ${folderForShell()}`));
}

function pointingsTable() {
  const best = new Map(); // for each pointing, the number of its best candidate
  for (const { pointing, id } of sightings) best.set(pointing, Math.min(id, best.get(pointing) ?? Infinity));
  const row = (tag, cells) => element("tr", {}, ...cells.map((cell) => element(tag, {}, cell)));
  const headings = ["Pointing", "RA, Dec", "Beams", "Events", "Accepted pulses", "Candidates", "Best #"];
  const body = element("tbody");
  for (const { name, page, centre, n_beams, n_events, n_accepted, n_candidates } of run.pointings) {
    const counts = [n_beams, n_events, n_accepted, n_candidates].map((count) => count.toLocaleString("en"));
    body.append(row("td", [link(page, name), centre ? equatorial(...centre) : "", ...counts, best.get(name) ?? ""]));
  }
  return element("table", { id: "pointings" }, element("thead", {}, row("th", headings)), body);
}
