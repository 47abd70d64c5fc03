// Starts the parts, and shows the view that the address names.

import { link, request } from "./api.js";
import { beam, linkTo, refreshBeam, startBeam, watch } from "./beam.js";
import { openCompare, startCompare } from "./compare.js";
import { startCorrections } from "./corrections.js";
import { current } from "./current.js";
import { startDetector } from "./detector.js";
import { $, option, setText } from "./dom.js";
import { startExtension } from "./extension.js";
import { startFaults } from "./faults.js";
import { startFit } from "./fit.js";
import { sentence } from "./forms.js";
import { startHandOver } from "./handover.js";
import { openHistory, startHistory } from "./history.js";
import { METHODS } from "./methods.js";
import { startNotes } from "./notes.js";
import { startPanels } from "./panels.js";
import { startPatterns } from "./patterns.js";
import { openPlan, startPlan } from "./plan.js";
import { startProgress } from "./progress.js";
import { startReport } from "./report.js";
import { startSignIn } from "./signin.js";
import { startSteering } from "./steering.js";
import { startWorking } from "./working.js";

function show(view, tab = view) {
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== view;
  for (const anchor of document.querySelectorAll("nav a")) {
    anchor.ariaCurrent = anchor.id === `to-${tab}` ? "page" : null;
  }
}

function showNothing(why) {
  setText($("#nothing-why"), why);
  show("nothing", "live");
}

function route() {
  const [, view, id, other] = location.hash.split("/");
  current.close();
  watch(null);
  if (view === "acquisitions" && id) openAcquisition(id);
  else if (view === "acquisitions") openNewest();
  else if (view === "history") {
    show("history");
    openHistory();
  } else if (view === "compare") {
    show("compare");
    openCompare(id, other);
  } else {
    show("plan");
    openPlan(id);
  }
}

function openAcquisition(id) {
  if (!/^[\w-]+$/.test(id)) return showNothing("This link names no acquisition.");
  if (id === current.id && current.status) show("live");
  else showNothing("Opening…");
  current.open(id, (error) => {
    watch(null);
    showNothing(sentence(error.message));
  });
}

/** The one that is exposing, or else the newest. */
async function openNewest() {
  const { hash } = location;
  showNothing("Opening…");
  try {
    const id = beam.target?.id ?? (await request("v1/acquisitions?limit=1")).items[0]?.id;
    if (hash !== location.hash) return;
    if (id) location.replace(linkTo(id));
    else showNothing("Nothing has been acquired yet.");
  } catch (error) {
    if (hash === location.hash) showNothing(sentence(error.message));
  }
}

for (const select of document.querySelectorAll("[data-methods]")) {
  select.append(...Object.entries(METHODS).map(([value, text]) => option(value, text)));
}
for (const type of ["lost", "back"]) {
  link.addEventListener(type, () => {
    $("#offline").hidden = link.up;
  });
}
link.addEventListener("back", () => {
  refreshBeam();
  if (location.hash === "#/acquisitions") openNewest();
});
current.on("change", () => {
  if (location.hash !== linkTo(current.id)) return;
  if ($("#live").hidden) show("live");
  watch(current.status);
});
startSignIn();
startPlan();
startPanels();
startProgress();
startReport();
startFaults();
startFit();
startCorrections();
startWorking();
startExtension();
startSteering();
startHandOver();
startPatterns();
startDetector();
startHistory();
startCompare();
startNotes();
await startBeam();
if (!location.hash && beam.target) history.replaceState(null, "", linkTo(beam.target.id));
addEventListener("hashchange", route);
route();
