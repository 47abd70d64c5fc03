// The six image panels and their toolbar.

import { getArray } from "./api.js";
import { isRunning } from "./beam.js";
import { BUILT_IN, originOf, styleOf } from "./catalogue.js";
import { current } from "./current.js";
import { $, el, fill, remembered, setText } from "./dom.js";
import { sentence } from "./forms.js";
import { navigable } from "./gestures.js";
import { Picture } from "./picture.js";
import { scanPixel } from "./preview.js";

const DEFAULT_IMAGES = ["phase", "laadf", "abf", "dpc", "com_field", "uncertainty"];
const CLIPS = [0, 0.0003, 0.001, 0.003, 0.005, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2];
const saved = remembered("sessionStorage", "panels");
const savedSwitch = remembered("sessionStorage", "measured-only");
const panels = [];

class Panel {
  picture = new Picture(current.view, "");
  #shown = null;
  #select = el("select", { className: "name", ariaLabel: "Image in this panel" });

  constructor(name, fallback) {
    Object.assign(this, { chosen: name, fallback });
    const { root } = this.picture;
    $(".name", root).replaceWith(this.#select);
    $("figcaption", root).append(enlargeButton(root));
    navigable(this.picture);
    this.#select.addEventListener("change", () => this.choose(this.#select.value));
    current.on("open", () => this.#clear("Waiting for the first images…"));
    current.on("change", () => this.#list());
  }

  /** Differs whenever the panel should. */
  get key() {
    return [current.version, current.measuredOnly, this.name, this.#absence(current.status)].join();
  }

  /** Fetches what is wanted, and returns the function that shows it. */
  async load() {
    const { key, name } = this;
    if (key === this.#shown) return () => {};
    const show = await this.#fetch().catch((error) => {
      if (error.status !== 500 && (error.passing ?? true)) throw error;
      return () => this.#clear(sentence(error.message));
    });
    return () => {
      if (name !== this.name) return;
      show();
      this.#shown = key;
    };
  }

  /**
   * A virtual image of another acquisition gives way to the panel's usual one. Where that one's
   * fixed angles do not fit the probe, the service adds one that follows the disc.
   */
  get name() {
    const { images } = current.status;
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
    fill(this.#select, names, (name) => el("option", { value: name }, styleOf(name).title));
    if (this.#select.value !== this.name) this.#select.value = this.name;
    if (this.picture.root.dataset.name !== this.name) {
      this.picture.root.dataset.name = this.name;
      this.picture.setTitle(styleOf(this.name).title);
      this.picture.legend.reset();
      this.#clear("");
    }
  }

  #clear(why) {
    this.#shown = null;
    this.picture.clear(why);
    delete this.picture.root.dataset.revision;
  }

  #absence({ images, omitted }) {
    if (images.includes(this.name)) return null;
    if (Object.hasOwn(omitted, this.name)) return sentence(omitted[this.name]);
    return isRunning(current.status) ? "Waiting for the first images…" : "There is no such image.";
  }

  async #fetch() {
    const [{ name }, { measuredOnly }, route] = [this, current, `images/${this.name}.npy`];
    const url = current.url(route, { measured: measuredOnly && !styleOf(name).origin });
    const report = await current.report();
    const absence = this.#absence(report);
    if (absence) return () => this.#clear(absence);
    const array = await getArray(url);
    if (measuredOnly && array.headers.get("X-Image-Source") === "recovered") {
      return () =>
        this.#clear("This image comes from the recovery. No part of it is a measurement.");
    }
    return () => {
      this.picture.show({
        array,
        style: styleOf(name),
        unit: Object.hasOwn(report.units, name) ? report.units[name] : "",
        pixel: scanPixel(report.calibration.scan_step_nm),
        tags: current.tags(originOf(name, array.headers)),
      });
      this.picture.root.dataset.revision = array.headers.get("X-Revision");
    };
  }
}

function enlargeButton(root) {
  const button = el("button", { type: "button", className: "quiet", title: "Enlarge" }, "⤢");
  Object.assign(button, { ariaLabel: "Enlarge", ariaPressed: "false" });
  button.addEventListener("click", () => {
    const enlarged = root.classList.toggle("enlarged");
    $("#panels").classList.toggle("single", enlarged);
    button.ariaPressed = String(enlarged);
  });
  return button;
}

/** Puts an image in the last panel, unless one has it already. */
export function reveal(name) {
  if (!panels.some((panel) => (panel.chosen ?? panel.fallback) === name))
    panels.at(-1).choose(name);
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
  // All six change in one frame, which is calmer to watch and costs one paint.
  current.keep(
    () => panels.map((panel) => panel.key).join(),
    async () => {
      const shows = await Promise.all(panels.map((panel) => panel.load()));
      return () => {
        for (const show of shows) show();
      };
    },
  );
}
