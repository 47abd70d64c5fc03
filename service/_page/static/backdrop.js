// The earlier image that is drawn on.

import { acquisitionPath, getImages, request } from "./api.js";
import { originOf, styleOf, tagsOf } from "./catalogue.js";
import { extent } from "./format.js";
import { scanPixel } from "./picture.js";

const NAMES = ["laadf", "laadf_disc", "phase", "bf"];
const EMPTY = { data: [Number.NaN], shape: [1, 1] };

export const backdropOf = ({ images }) => NAMES.find((name) => images.includes(name));

/** Returns {name, tags, array, step}, or null if the acquisition has no image to draw on. */
export async function readBackdrop(id) {
  const path = acquisitionPath(id);
  const status = await request(path);
  const name = backdropOf(status);
  if (!name) return null;
  const { arrays, report } = await getImages(`${path}/images.npz?names=${name}`);
  const tags = tagsOf(originOf(name, report.sources[name]), status.simulated);
  return { name, tags, array: arrays.get(name), step: report.calibration.scan_step_nm };
}

/** Shows it over the whole of `grid`, which is {shape, step}. Without it the grid is empty. */
export function showBackdrop(picture, backdrop, grid, key) {
  const { array = EMPTY, name, tags } = backdrop ?? {};
  const style = styleOf(name);
  picture.setTitle(name ? `Draw on the earlier ${style.title}` : "Draw here");
  picture.view.choose(null);
  picture.show({
    array: stretched(array, grid.shape),
    style,
    pixel: scanPixel(grid.step),
    key,
    tags,
  });
}

function stretched({ data, shape: from }, to) {
  const nearest = (at, axis) => Math.floor(((at + 0.5) * from[axis]) / to[axis]);
  const values = new Float32Array(to[0] * to[1]).map(
    (_, at) => data[nearest(Math.floor(at / to[1]), 0) * from[1] + nearest(at % to[1], 1)],
  );
  return { data: values, shape: to };
}

/** An image is taken to show the planned field. Says so where that may be untrue. */
export function misfit(backdrop, grid) {
  if (!backdrop) return "";
  const scans = [{ shape: backdrop.array.shape, step: backdrop.step }, grid];
  const inNm = scans.every(({ step }) => step);
  const [then, now] = scans.map(({ shape, step }) => extent(shape, inNm && step));
  if (then === now) return "";
  return `That image covers ${then} and this scan ${now}. It is stretched to fit, so its features may lie elsewhere.`;
}
