import { acquisitionPath, getBlob, query, token } from "./api.js";
import { isExposing } from "./beam.js";
import { styleOf } from "./catalogue.js";
import { el } from "./dom.js";
import { sentence } from "./forms.js";

const CUBE_TIMEOUT_MS = 3_600_000; // a cube is written before its first byte is sent
const SAVING_MS = 60_000;

/** Links to an acquisition's files, with a TIFF for each of `images`. */
export function downloadLinks(status, images, pass) {
  const series = status.passes.planned !== 1;
  const error = el("span", { className: "error", role: "alert" });
  const link = (text, route, which = pass) => {
    const href = `${acquisitionPath(status.id)}/${route}${query({ pass: series && which })}`;
    const part = which === "all" ? "all-passes" : `pass${which}`;
    const name = [status.id, ...(series ? [part] : []), route.split("/").at(-1)];
    const anchor = el("a", { href, download: name.join("-") }, text);
    anchor.addEventListener("click", (event) => {
      if (!token.get()) return;
      event.preventDefault();
      saveWithToken(anchor, error);
    });
    return anchor;
  };
  const links = images.map((name) => link(`${styleOf(name).title} TIFF`, `images/${name}.tiff`));
  if (status.images.length) links.push(link("Report", "report.json"));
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
    const href = URL.createObjectURL(await getBlob(anchor.href, { timeoutMs: CUBE_TIMEOUT_MS }));
    el("a", { href, download: anchor.download }).click();
    setTimeout(() => URL.revokeObjectURL(href), SAVING_MS);
    error.textContent = "";
  } catch (fault) {
    error.textContent = sentence(fault.message);
  }
  Object.assign(anchor, { ariaBusy: null, textContent: text });
}
