import { acquisitionPath, getBlob, query, token } from "./api.js";
import { isExposing } from "./beam.js";
import { styleOf } from "./catalogue.js";
import { el, option, remembered } from "./dom.js";
import { sentence } from "./forms.js";

const CUBE_TIMEOUT_MS = 3_600_000; // a cube is written before its first byte is sent
const SAVING_MS = 60_000;

const LIST_FORMS = {
  "row-col": "row, column",
  "x-y": "x, y",
  fraction: "x, y as fractions of the field",
  nm: "x, y in nm",
  mask: "a mask of the grid",
};
const listForm = remembered("localStorage", "list-form");

const errorNote = () => el("span", { className: "error", role: "alert" });

function fileLink(text, href, download, error) {
  const anchor = el("a", { href, download }, text);
  anchor.addEventListener("click", (event) => {
    if (!token.get()) return;
    event.preventDefault();
    saveWithToken(anchor, error);
  });
  return anchor;
}

export function saveBlob(blob, download) {
  const href = URL.createObjectURL(blob);
  el("a", { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), SAVING_MS);
}

/** The list of the plan or acquisition at `path`, in a form of the user's choice. */
export function scanListLinks(path, name, hasStep, values = {}) {
  const [select, links] = [el("select", { ariaLabel: "Form of the scan list" }), el("span")];
  const forms = Object.keys(LIST_FORMS).filter((form) => hasStep || form !== "nm");
  select.append(...forms.map((value) => option(value, LIST_FORMS[value])));
  if (forms.includes(listForm.get())) select.value = listForm.get();
  const error = errorNote();
  const link = (format) => {
    const href = `${path}/positions.${format}${query({ ...values, form: select.value })}`;
    return fileLink(format.toUpperCase(), href, `${name}-${select.value}.${format}`, error);
  };
  const offer = () => links.replaceChildren(...["csv", "json", "npy"].map(link));
  select.addEventListener("change", () => {
    listForm.set(select.value);
    offer();
  });
  offer();
  return el("div", { className: "scan-list" }, "Scan list as", select, links, error);
}

/** Links to an acquisition's files, with a TIFF for each of `images`. */
export function downloadLinks(status, images, pass) {
  const series = status.passes.planned !== 1;
  const error = errorNote();
  const link = (text, route, which = pass) => {
    const href = `${acquisitionPath(status.id)}/${route}${query({ pass: series && which })}`;
    const part = which === "all" ? "all-passes" : `pass${which}`;
    const name = [status.id, ...(series ? [part] : []), route.split("/").at(-1)];
    return fileLink(text, href, name.join("-"), error);
  };
  const links = images.map((name) => link(`${styleOf(name).title} TIFF`, `images/${name}.tiff`));
  if (status.images.length) links.push(link("Report", "report.json"));
  if (status.fit) {
    links.push(link("Slices TIFF", "fit/slices.tiff"), link("Probe PNG", "fit/probe.png"));
    links.push(link("Slices and probe", "fit/model.npz"));
  }
  if (status.frames.stored && !isExposing(status)) {
    links.push(link(series ? `Frames of pass ${pass}` : "Measured frames", "frames.h5"));
    if (series) links.push(link("Frames of all passes", "frames.h5", "all"));
    if (status.images.length) links.push(link("Recovered cube", "cube.emd"));
  }
  return el("div", { className: "downloads" }, ...links, error);
}

/** A plain link cannot carry the token, and the token must not go into a URL. */
async function saveWithToken(anchor, error) {
  if (anchor.ariaBusy) return;
  const text = anchor.textContent;
  Object.assign(anchor, { ariaBusy: "true", textContent: `${text}…` });
  try {
    saveBlob(await getBlob(anchor.href, { timeoutMs: CUBE_TIMEOUT_MS }), anchor.download);
    error.textContent = "";
  } catch (fault) {
    error.textContent = sentence(fault.message);
  }
  Object.assign(anchor, { ariaBusy: null, textContent: text });
}
