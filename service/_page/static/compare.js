// Two reconstructions side by side, of one acquisition or of two.

import { acquisitionPath, getImages, request } from "./api.js";
import { styleOf } from "./catalogue.js";
import { autoRange } from "./colours.js";
import { $, fillList, option, setText } from "./dom.js";
import { extent, fluences, percent, titleOf, when } from "./format.js";
import { leavesOf, sentence } from "./forms.js";
import { startRuler } from "./profile.js";
import { ScanPicture } from "./scanpicture.js";
import { coalesced } from "./timing.js";
import { View } from "./view.js";

const LISTED = 100;
const field = new View();
const menu = $("#compared-image");
const madeWith = ({ settings, optics }) => new Map(leavesOf({ ...settings, ...optics }));

/** In words, the settings and optics in which `one` differs from `other`. */
function differences(one, other) {
  const [mine, theirs] = [one, other].map(madeWith);
  return [...new Set([...mine.keys(), ...theirs.keys()])]
    .filter((name) => JSON.stringify(mine.get(name)) !== JSON.stringify(theirs.get(name)))
    .filter((name) => name !== "method")
    .map((name) => {
      const value = name === "virtual_detectors" ? "" : String(mine.get(name) ?? "not given");
      return `${name.replaceAll("_", " ")} ${value}`.trim();
    });
}

class Side {
  root = $("#side").content.firstElementChild.cloneNode(true);
  picture = new ScanPicture(field);
  /** The acquisition's id, and its reconstruction's. Without the latter it is the newest. */
  id = null;
  number = null;
  #menus = this.root.querySelectorAll("select");

  constructor(name) {
    this.root.ariaLabel = name;
    $(".about", this.root).before(this.picture.root);
    this.#menus.forEach((select, index) => {
      select.addEventListener("change", () => {
        Object.assign(this, index ? { number: select.value } : { id: select.value, number: null });
        update();
      });
    });
  }

  /** Returns what the service has of it, or {failure}. */
  async read() {
    if (!this.id) return { failure: "There is nothing to compare yet." };
    const path = acquisitionPath(this.id);
    const wanted = this.number;
    const [status, all] = await Promise.all([request(path), request(`${path}/reconstructions`)]);
    const choices = all.filter(({ images }) => images.length);
    const made = choices.find(({ id }) => id === wanted) ?? (wanted ? null : choices.at(-1));
    if (!made) return { status, choices, failure: "This reconstruction has no images." };
    return { status, choices, made, path: `${path}/reconstructions/${made.id}` };
  }

  list(statuses, { status, choices = [], made }) {
    const [acquisitions, reconstructions] = this.#menus;
    const unlisted = status && !statuses.some(({ id }) => id === status.id);
    const named = (one) => (one.label ? `${one.label} · ${when(one.created)}` : titleOf(one));
    const all = unlisted ? [...statuses, status] : statuses;
    acquisitions.replaceChildren(...all.map((one) => option(one.id, named(one))));
    const described = choices.map((one, index) => {
      const changes = differences(one, choices[index - 1] ?? one);
      return option(one.id, [`${one.id}: ${one.method}`, ...changes].join(", "));
    });
    reconstructions.replaceChildren(...described);
    acquisitions.value = this.id;
    reconstructions.value = made?.id;
  }

  show(name, { status, made, path, images, failure }, other, range) {
    this.picture.setTitle(
      [this.root.ariaLabel, name && styleOf(name).title].filter(Boolean).join(": "),
    );
    fillList($(".warnings", this.root), images ? warningsOf(status, made, images.report) : []);
    setText(
      $(".about .hint", this.root),
      images ? factsOf(status, made, images.report, other) : "",
    );
    if (images?.arrays.has(name)) {
      const figure = `${path}/images/${name}.png?figure=true`;
      return this.picture.showImage(name, images, { status, figure, range });
    }
    const { omitted = {} } = images?.report ?? {};
    const why = Object.hasOwn(omitted, name) ? omitted[name] : "it has no such image";
    this.picture.clear(sentence(failure ?? why));
  }
}

/** Those of the acquisition, such as lost frames, are in its status only. */
const warningsOf = (status, made, report) =>
  made.id === status.reconstruction ? status.warnings : report.warnings;

function factsOf({ scan_shape, dose }, made, report, other) {
  const facts = [
    extent(scan_shape, report.calibration.scan_step_nm),
    `${report.frames_used} frames`,
    `method ${report.method}${report.final ? "" : ", preliminary"}`,
    ...differences(made, other.made ?? made),
    `The acquisition visited ${percent(dose.visited_fraction)}`,
  ];
  return (
    facts.join(" · ") + (dose.fluence_e_nm2 === null ? "" : `, at ${fluences(dose.fluence_e_nm2)}`)
  );
}

const sides = [new Side("Left"), new Side("Right")];
const failed = (error) => {
  if (error.status === undefined) throw error;
  return { failure: error.message };
};
const withImages = async () =>
  (await request(`v1/acquisitions?limit=${LISTED}`)).items.filter(({ images }) => images.length);

/** The left side is by default the same acquisition's first reconstruction, or the one before it. */
async function chooseDefaults(statuses) {
  const [left, right] = sides;
  right.id ??= statuses[0]?.id;
  if (left.id || !right.id) return;
  const { choices = [] } = await right.read().catch(failed);
  const before =
    statuses.find(({ id }) => id < right.id) ?? statuses.find(({ id }) => id !== right.id);
  if (choices.length < 2 && before) left.id = before.id;
  else Object.assign(left, { id: right.id, number: choices[0]?.id });
}

function sharedRange(name, found) {
  const arrays = found.map(({ images }) => images?.arrays.get(name)).filter(Boolean);
  if (!$("#same-range").checked || arrays.length < 2) return undefined;
  const ends = arrays.flatMap(({ data }) => autoRange(data, styleOf(name), field.clip));
  return [Math.min(...ends), Math.max(...ends)];
}

const update = coalesced(async () => {
  const statuses = await withImages().catch(() => []);
  await chooseDefaults(statuses);
  const found = await Promise.all(sides.map((side) => side.read().catch(failed)));
  const names = [...new Set(found.flatMap(({ made }) => made?.images ?? []))];
  const name = [menu.value, "phase", "laadf", ...names].find((one) => names.includes(one));
  menu.replaceChildren(...names.map((one) => option(one, styleOf(one).title)));
  menu.value = name;
  for (const one of found.filter(({ made }) => made)) {
    const answer = getImages(`${one.path}/images.npz?names=${name}`);
    Object.assign(one, await answer.then((images) => ({ images }), failed));
  }
  const range = sharedRange(name, found);
  sides.forEach((side, index) => {
    side.list(statuses, found[index]);
    side.show(name, found[index], found[1 - index], range);
  });
  if ($("#compare").hidden || !found.every(({ made }) => made)) return;
  const [left, right] = found.map(({ status, made }) => `${status.id}:${made.id}`);
  history.replaceState(null, "", `#/compare/${right}/${left}`);
});

/** Each of the two is `ID` or `ID:RECONSTRUCTION`, and may be left out. */
export function openCompare(right, left) {
  [left, right].forEach((named, index) => {
    const [id = null, number = null] = named?.split(":") ?? [];
    Object.assign(sides[index], { id, number });
    sides[index].picture.clear("Opening…");
  });
  field.choose(null);
  update();
}

export function startCompare() {
  $("#sides").append(...sides.map(({ root }) => root));
  menu.addEventListener("change", () => {
    for (const { picture } of sides) picture.legend.reset();
    update();
  });
  $("#same-range").addEventListener("change", update);
  $("#compare-whole-field").addEventListener("click", () => field.fit());
  const pictures = sides.map(({ picture }) => picture);
  startRuler($("#compare-ruler"), $("#compare-profile"), pictures, () => pictures);
}
