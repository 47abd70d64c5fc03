// Earlier acquisitions, a page at a time.

import { acquisitionPath, link, query, request } from "./api.js";
import { beam, isRunning, linkTo } from "./beam.js";
import { originOf, styleOf, TAGS } from "./catalogue.js";
import { $, drawBitmap, el, fillList, setText, tag } from "./dom.js";
import { downloadLinks } from "./downloads.js";
import { count, fluences, percent, shape, titleOf, when } from "./format.js";
import { sentence } from "./forms.js";
import { editNotes } from "./notes.js";
import { coalesced, debounced } from "./timing.js";

const PAGE = 12;
const THUMBNAIL_PX = 240;
const TYPING_MS = 200;
let offset = 0;
let cards = new Map();
let doomed = null;

export const openHistory = coalesced(async () => {
  if ($("#history").hidden || document.hidden) return;
  const q = $("#search").value.trim() || null;
  let page;
  try {
    page = await request(`v1/acquisitions${query({ limit: PAGE, offset, q })}`);
  } catch (error) {
    return showError(error);
  }
  if (offset && !page.items.length) return turn(-1);
  const keys = page.items.map((item) =>
    JSON.stringify([
      item.id,
      item.state,
      item.revision,
      item.frames.stored,
      item.label,
      item.notes,
      item.warnings,
    ]),
  );
  cards = new Map(keys.map((key, index) => [key, cards.get(key) ?? card(page.items[index])]));
  // Cards that are unchanged stay in place, and so keep the focus.
  const [list, wanted] = [$("#cards"), [...cards.values()]];
  for (const old of [...list.children].filter((item) => !wanted.includes(item))) old.remove();
  wanted.forEach((item, index) => {
    if (list.children[index] !== item) list.insertBefore(item, list.children[index] ?? null);
  });
  const range = `${offset + 1} to ${offset + keys.length} of ${count(page.total)}`;
  setText($("#history-count"), page.total ? range : "");
  list.dataset.empty = q ? "No name or note has these words." : "No acquisitions yet.";
  $("#newer").disabled = !offset;
  $("#older").disabled = offset + PAGE >= page.total;
});

function showError(error) {
  setText($("#history-error"), error.status ? sentence(error.message) : "");
}

function turn(pages) {
  offset = Math.max(offset + pages * PAGE, 0);
  openHistory();
}

function card(status) {
  const { id, state, dose, passes } = status;
  const image = ["phase", "laadf", "bf"].find((name) => status.images.includes(name));
  const tags = el("p", { className: "tags" }, tag(state));
  if (status.simulated) tags.append(tag(...TAGS.simulated));
  const remove = el("button", { type: "button", className: "quiet" }, "Delete");
  remove.hidden = isRunning(status);
  remove.addEventListener("click", () => confirmDelete(status));
  const facts = [
    status.label && when(status.created),
    `${shape(status.scan_shape)} at ${percent(dose.visited_fraction)}`,
    passes.planned !== 1 && `${count(passes.with_images)} passes`,
    dose.fluence_e_nm2 !== null && fluences(dose.fluence_e_nm2),
  ];
  const edit = el("button", { type: "button", className: "quiet" }, "Name, notes");
  edit.addEventListener("click", () => editNotes(status, openHistory));
  const warnings = el("ul", { className: "warnings", ariaLabel: "Warnings" });
  const mishap = ["incomplete", "failed"].includes(state) && status.reason;
  fillList(warnings, [mishap, ...status.warnings].filter(Boolean));
  const next = [
    el("a", { href: `#/plan/${id}` }, "Repeat"),
    image ? el("a", { href: `#/compare/${id}` }, "Compare") : "",
  ];
  const about = el(
    "div",
    { className: "about" },
    el("h2", {}, el("a", { href: linkTo(id) }, titleOf(status))),
    tags,
    el("p", { className: "hint" }, facts.filter(Boolean).join(" · ")),
    downloadLinks(status, image ? [image] : [], status.shown_pass),
    el("p", { className: "actions" }, ...next, edit, remove),
  );
  const picture = el(
    "a",
    { href: linkTo(id), tabIndex: -1, ariaHidden: "true" },
    thumbnail(id, image, tags),
  );
  return el("li", {}, picture, about, el("p", { className: "notes" }, status.notes), warnings);
}

/** Fetched by script, since an <img> cannot carry the token. */
function thumbnail(id, image, tags) {
  const canvas = el("canvas");
  if (!image) return canvas;
  const read = async (answer) => [await createImageBitmap(await answer.blob()), answer.headers];
  request(`${acquisitionPath(id)}/images/${image}.png`, { priority: "low" }, read)
    .then(([bitmap, headers]) => {
      const [origin, ...about] = TAGS[originOf(image, headers.get("X-Image-Source"))];
      tags.append(tag(`${styleOf(image).title}, ${origin}`, ...about));
      drawBitmap(canvas, bitmap, THUMBNAIL_PX);
      bitmap.close();
    })
    .catch(() => {
      canvas.title = "The thumbnail could not be fetched.";
    });
  return canvas;
}

function confirmDelete(status) {
  doomed = status.id;
  setText($("#doomed"), titleOf(status));
  $("#confirm-delete").showModal();
}

export function startHistory() {
  beam.addEventListener("change", openHistory);
  link.addEventListener("back", () => cards.clear());
  $("#search").addEventListener(
    "input",
    debounced(() => turn(-Infinity), TYPING_MS),
  );
  $("#newer").addEventListener("click", () => turn(-1));
  $("#older").addEventListener("click", () => turn(1));
  $("#confirm-delete form").addEventListener("submit", async ({ submitter }) => {
    if (submitter.value !== "delete") return;
    setText($("#history-error"), "");
    await request(acquisitionPath(doomed), { method: "DELETE" }).catch(showError);
    openHistory();
  });
}
