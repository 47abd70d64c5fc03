// The report of the images on screen: warnings, quality and calibration.

import { styleOf } from "./catalogue.js";
import { current } from "./current.js";
import { $, fillList, fillTerms, setText } from "./dom.js";
import { showFaults } from "./faults.js";
import { count } from "./format.js";
import { METHODS } from "./methods.js";

function showReport({ quality, warnings, calibration, method, device, images }) {
  fillList($("#warnings"), warnings);
  const figures = Object.entries(quality).map(([name, { psnr_db, resolution_nm }]) => [
    styleOf(name).title,
    `${psnr_db.toFixed(1)} dB${resolution_nm ? `, resolves ${resolution_nm} nm` : ""}`,
  ]);
  fillTerms($("#quality"), figures.length ? figures : [["Not known", " "]]);
  const headline = ["phase", "laadf", "bf"].find((name) => name in quality);
  const figure =
    headline && `${styleOf(headline).title} ${quality[headline].psnr_db.toFixed(1)} dB`;
  setText($("#quality-headline"), figure ?? "not known");
  showFaults(calibration);
  const sourced = (name, format) =>
    calibration[name] === null
      ? "unknown"
      : `${format(calibration[name])} (${calibration.sources[name] ?? "unknown source"})`;
  const masked = ["hot_pixels", "dead_pixels", "saturated_pixels"].flatMap((k) => calibration[k]);
  fillTerms(
    $("#calibration"),
    images.length
      ? [
          ["Centre", sourced("centre", (centre) => centre.map((at) => at.toFixed(1)).join(", "))],
          ["Disc radius", sourced("disc_radius_px", (radius) => `${radius.toFixed(1)} px`)],
          ["Rotation", sourced("rotation_deg", (angle) => `${angle.toFixed(1)}°`)],
          ["Flip", sourced("flip", (flip) => (flip ? "yes" : "no"))],
          ["Bad pixels", masked.length && count(masked.length)],
          ["Made by", method && `${METHODS[method] ?? method} on ${device}`],
        ]
      : [],
  );
}

export function startReport() {
  current.keep(
    () => JSON.stringify([current.version, current.status.warnings]),
    async () => {
      const report = await current.report();
      // The acquisition's own warnings, such as lost frames, hold for each of its passes.
      const warnings = [...new Set([...report.warnings, ...current.status.warnings])];
      return () => showReport({ ...report, warnings });
    },
  );
}
