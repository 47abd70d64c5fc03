// The physical model behind the images, where a method has fitted one.

import { getBlob } from "./api.js";
import { current } from "./current.js";
import { $, fillTerms, setText } from "./dom.js";
import { lensRows } from "./faults.js";
import { number, percent } from "./format.js";
import { sentence } from "./forms.js";

async function load() {
  const { fit } = await current.report();
  const probe = fit && (await createImageBitmap(await getBlob(current.url("fit/probe.png"))));
  return () => {
    $("#fit-section").hidden = !fit;
    if (!fit) return;
    setText($("#fit-reason"), sentence(fit.reason));
    fillTerms($("#fit"), [
      ["Share of the images", percent(fit.model_share)],
      ["Specimen", `${number(fit.thickness_nm)} nm in ${fit.slices} slices`],
      ["Probe's defocus", `${number(fit.defocus_nm)} nm`],
      ...lensRows(fit.aberrations),
    ]);
    for (const canvas of [$("#probe"), $("#probe-large")]) {
      Object.assign(canvas, { width: probe.width, height: probe.height });
      canvas.getContext("2d").drawImage(probe, 0, 0);
    }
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
