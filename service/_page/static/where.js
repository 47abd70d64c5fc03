// Where to scan: regions, areas to avoid, and the user's own list.

import { post, request } from "./api.js";
import { backdropOf, misfit, readBackdrop, showBackdrop } from "./backdrop.js";
import { $, fillList, option, setText } from "./dom.js";
import { Drawing } from "./drawing.js";
import { count, number, shape, titleOf } from "./format.js";
import { sentence } from "./forms.js";

const LARGEST_FILE_BYTES = 780_000; // in base64 it just fits a request
const LISTED = 30;
const section = $("#where");
const kind = () => $("#where-kind").value;
const drawing = new Drawing(kind, (polygons) => change(polygons));
/** {region, avoid, positions} as in a scan, and the `grid` for which they were placed. */
let places = {};
let grid = null;
let onChange = null;
/** The acquisition that is drawn on, which is "" for none, and what was read of it. */
let earlier = { id: null };

export const getPlaces = () => places;

export function setPlaces(given) {
  places = given;
  drawing.setPolygons(places);
  show();
}

/** The fields of a scan. Those with nothing in them are left out. */
export const placesInScan = () =>
  Object.fromEntries(Object.entries(places).filter(([, list]) => list?.length));

/** `planned` is {shape, step}, with the step in nm if it is known. */
export function setGrid(planned) {
  if (JSON.stringify(planned) === JSON.stringify(grid)) return;
  grid = planned;
  places.grid ??= grid;
  showEarlier();
  show();
}

/** Offers the recent acquisitions, and at first takes the newest. */
async function listEarlier() {
  const select = $("#where-image");
  const page = await request(`v1/acquisitions?limit=${LISTED}`).catch(() => ({ items: [] }));
  const options = page.items.filter(backdropOf).map((one) => option(one.id, titleOf(one)));
  select.replaceChildren(...options, option("", "An empty grid"));
  if ([...select.options].some(({ value }) => value === earlier.id)) select.value = earlier.id;
  useEarlier(select.value);
}

async function useEarlier(id) {
  const wanted = { id };
  earlier = wanted;
  try {
    if (id) wanted.backdrop = await readBackdrop(id);
  } catch (error) {
    wanted.failure = sentence(error.message);
  }
  showEarlier();
}

function showEarlier() {
  if (!grid) return;
  showBackdrop(drawing.picture, earlier.backdrop, grid, "green: region, red: never visited");
  setText($("#where-misfit"), earlier.failure ?? misfit(earlier.backdrop, grid));
}

function change(changes) {
  places = { ...places, ...changes, grid };
  setText($("#where-error"), "");
  show();
  onChange();
}

const describe = ({ shape: sides, step }) =>
  `a ${shape(sides)} scan${step ? ` with a step of ${number(step)} nm` : ""}`;

function show() {
  const { region = [], avoid = [], positions = [] } = placesInScan();
  const counts = [
    region.length && `${count(region.length)} region${region.length > 1 ? "s" : ""}`,
    avoid.length && `${count(avoid.length)} to avoid`,
    positions.length && `${count(positions.length)} positions`,
  ].filter(Boolean);
  setText($("#where-headline"), counts.join(", "));
  $("#where-clear").disabled = !counts.length;
  if (!counts.length) places.grid = grid;
  const moved = grid && places.grid && describe(places.grid) !== describe(grid);
  const warning = () =>
    `Where to scan was set for ${describe(places.grid)}, and counts in positions. ` +
    `In ${describe(grid)} it may fall on another part of the specimen.`;
  fillList($("#where-warnings"), moved ? [warning()] : []);
}

const withByte = (text, byte) => text + String.fromCharCode(byte);

/** The service reads the file, so that it means here what it means on the command line. */
async function load(input, as) {
  const [file] = input.files;
  if (!file) return;
  try {
    if (file.size > LARGEST_FILE_BYTES) throw new RangeError(`${file.name} is larger than 780 kB`);
    const base64 = btoa(new Uint8Array(await file.arrayBuffer()).reduce(withByte, ""));
    const { [as]: read } = await post("v1/plans/read-file", { field: as, base64 });
    // Outlines are added: replacing them could expose an area that was to be avoided.
    change({ [as]: as === "positions" ? read : [...(places[as] ?? []), ...read] });
    drawing.setPolygons(places);
  } catch (error) {
    setText($("#where-error"), sentence(`not loaded: ${error.message}`));
  }
  input.value = "";
}

export function startWhere(onEdit) {
  onChange = onEdit;
  drawing.picture.root.id = "drawing";
  $("#preview-pictures").prepend(drawing.picture.root);
  section.addEventListener("toggle", () => {
    $("#preview").classList.toggle("drawing", section.open);
    if (section.open) listEarlier();
  });
  $("#where-image").addEventListener("change", ({ target }) => useEarlier(target.value));
  $("#where-kind").addEventListener("change", () => drawing.finish());
  $("#where-undo").addEventListener("click", () => drawing.undo());
  $("#where-clear").addEventListener("click", () => {
    setPlaces({});
    change({});
  });
  for (const button of section.querySelectorAll("[data-load]")) {
    const input = button.nextElementSibling;
    button.addEventListener("click", () => input.click());
    input.addEventListener("change", () => load(input, button.dataset.load || kind()));
  }
}
