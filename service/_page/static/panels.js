// The six image panels and their toolbar.

import { getImages } from "./api.js";
import { isRunning } from "./beam.js";
import { BUILT_IN, styleOf } from "./catalogue.js";
import { current } from "./current.js";
import { $, el, fill, option, remembered, setText } from "./dom.js";
import { sentence } from "./forms.js";
import { startRuler } from "./profile.js";
import { ScanPicture } from "./scanpicture.js";

const DEFAULT_IMAGES = ["phase", "laadf", "abf", "dpc", "com_field", "uncertainty"];
const CLIPS = [0, 0.0003, 0.001, 0.003, 0.005, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2];
const FITTED = "projected_phase"; // where a model gives it, it takes the place of DPC
const WAITING = "Waiting for the first images…";
const saved = remembered("sessionStorage", "panels");
const savedSwitch = remembered("sessionStorage", "measured-only");
const panels = [];

class Panel {
  picture = new ScanPicture(current.view);
  #shown = null;
  #select = el("select", { className: "name", ariaLabel: "Image in this panel" });

  constructor(name, fallback) {
    Object.assign(this, { chosen: name, fallback });
    const { root } = this.picture;
    $(".name", root).replaceWith(this.#select);
    this.picture.addTool("⤢", "Enlarge", (enlarged) => {
      root.classList.toggle("enlarged", enlarged);
      $("#panels").classList.toggle("single", enlarged);
    });
    this.#select.addEventListener("change", () => this.choose(this.#select.value));
    current.on("open", () => this.clear(WAITING));
    current.on("change", () => this.#list());
  }

  /** Differs whenever the panel should. */
  get key() {
    return [current.version, current.measuredOnly, this.name, this.#absence(current.status)].join();
  }

  get isStale() {
    return this.key !== this.#shown;
  }

  /** Returns the function that shows the images that are about to be asked for. */
  expect() {
    const [{ key, name }, { measuredOnly, status }] = [this, current];
    const measured = measuredOnly && !styleOf(name).origin;
    const figure = current.url(`images/${name}.png`, { figure: true, measured });
    return (images) => {
      if (name !== this.name) return;
      const absence = images.failure ?? this.#absence(images.report);
      if (absence || !images.arrays.has(name)) this.clear(absence ?? WAITING);
      else if (measured && !["measured", "derived"].includes(images.report.sources[name])) {
        this.clear("This image comes from the recovery. No part of it is a measurement.");
      } else this.picture.showImage(name, images, { status, figure });
      // Saying why a revision lacks this image is showing that revision too.
      if (images.arrays?.size) this.picture.root.dataset.revision = images.report.revision;
      this.#shown = key;
    };
  }

  /**
   * A virtual image of another acquisition gives way to the panel's usual one. Where that one's
   * fixed angles do not fit the probe, the service adds one that follows the disc.
   */
  get name() {
    const { images, model_based } = current.status;
    if (!this.chosen && this.fallback === "dpc" && model_based.includes(FITTED)) return FITTED;
    if (BUILT_IN.includes(this.chosen) || images.includes(this.chosen)) return this.chosen;
    return images.includes(`${this.fallback}_disc`) ? `${this.fallback}_disc` : this.fallback;
  }

  choose(name) {
    this.chosen = name;
    saved.set(panels.map((panel) => panel.chosen));
    current.set({});
  }

  #list() {
    const names = [...new Set([...BUILT_IN, ...current.status.images])];
    fill(this.#select, names, (name) => option(name, styleOf(name).title));
    if (this.#select.value !== this.name) this.#select.value = this.name;
    if (this.picture.root.dataset.name !== this.name) {
      this.picture.root.dataset.name = this.name;
      this.picture.setTitle(styleOf(this.name).title);
      this.picture.legend.reset();
      this.clear("");
    }
  }

  clear(why) {
    this.#shown = null;
    this.picture.clear(why);
    delete this.picture.root.dataset.revision;
  }

  #absence({ images, omitted }) {
    if (images.includes(this.name)) return null;
    if (Object.hasOwn(omitted, this.name)) return sentence(omitted[this.name]);
    return isRunning(current.status) ? WAITING : "There is no such image.";
  }
}

/** One request for all the panels, so that they show one revision and change in one paint. */
async function loadPanels() {
  const stale = panels.filter((panel) => panel.isStale);
  const shows = stale.map((panel) => panel.expect());
  const names = stale.map(({ name }) => name);
  const url = current.url("images.npz", { names, measured: current.measuredOnly });
  let images = { report: await current.report(), arrays: new Map() };
  if (names.some((name) => images.report.images.includes(name))) {
    images = await getImages(url).catch((error) => {
      if (error.status !== 500 && (error.passing ?? true)) throw error;
      return { failure: sentence(error.message) };
    });
  }
  return () => {
    for (const show of shows) show(images);
  };
}

/** Puts an image in the last panel, unless one has it already. */
export function reveal(name) {
  if (!panels.some((panel) => (panel.chosen ?? panel.fallback) === name)) {
    panels.at(-1).choose(name);
  }
}

function showSeries() {
  const { passes, shown_pass } = current.status;
  const pass = current.pass ?? shown_pass;
  $("#series").hidden = passes.planned === 1 || !passes.with_images;
  if ($("#series").hidden) return;
  Object.assign($("#pass"), { max: Math.max(passes.with_images - 1, shown_pass), value: pass });
  setText($("#pass-label"), `Pass ${pass}`);
  $("#newest").checked = current.pass === null;
}

export function startPanels() {
  const names = saved.get() ?? [];
  panels.push(...DEFAULT_IMAGES.map((usual, index) => new Panel(names[index], usual)));
  $("#panels").append(...panels.map((panel) => panel.picture.root));
  current.measuredOnly = $("#measured-only").checked = Boolean(savedSwitch.get());
  const on = (selector, type, act) => $(selector).addEventListener(type, (e) => act(e.target));
  on("#measured-only", "change", ({ checked }) => {
    savedSwitch.set(checked);
    current.set({ measuredOnly: checked });
  });
  on("#contrast", "input", ({ value }) => current.view.setClip(CLIPS[value]));
  on("#whole-field", "click", () => current.view.fit());
  on("#pass", "input", ({ value }) => current.set({ pass: Number(value) }));
  on("#newest", "change", ({ checked }) =>
    current.set({ pass: checked ? null : current.status.shown_pass }),
  );
  current.on("change", showSeries);
  current.keep(() => panels.map((panel) => panel.key).join(), loadPanels);
  const pictures = panels.map(({ picture }) => picture);
  startRuler($("#ruler"), $("#profile"), pictures, ({ picture }) => [picture]);
}
