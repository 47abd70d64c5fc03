// The physical model behind the images, where a method has fitted one.

import { getBlob } from "./api.js";
import { current } from "./current.js";
import { $, drawBitmap, fillTerms, setText } from "./dom.js";
import { lensRows } from "./faults.js";
import { number, percent } from "./format.js";
import { sentence } from "./forms.js";

const THUMBNAIL_PX = 450;

async function load() {
  const { fit } = await current.report();
  const probe = fit && (await createImageBitmap(await getBlob(current.url("fit/probe.png"))));
  return () => {
    $("#fit-section").hidden = !fit;
    if (!fit) return;
    setText($("#fit-reason"), sentence(fit.reason));
    fillTerms($("#fit"), [
      ["Model's share", percent(fit.model_share)],
      ["Thickness", `${number(fit.thickness_nm)} nm, ${fit.slices} slices`],
      ["Defocus", `${number(fit.defocus_nm)} nm`],
      ...lensRows(fit.aberrations),
    ]);
    drawBitmap($("#probe"), probe, THUMBNAIL_PX);
    drawBitmap($("#probe-large"), probe, probe.width);
    probe.close();
  };
}

export function startFit() {
  const hide = () => {
    $("#fit-section").hidden = true;
  };
  current.on("open", hide);
  current.keep(() => current.version, load, hide);
}
