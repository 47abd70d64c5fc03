// What each image is called, how it is coloured, and where its values come from.

// `spread` images mix the whole field, so they are no measurement even at a visited position.
const IMAGES = {
  phase: { title: "Phase", map: "heat", spread: true },
  amplitude: { title: "Amplitude", spread: true },
  laadf: { title: "LAADF" },
  abf: { title: "ABF" },
  bf: { title: "Bright field" },
  dpc: { title: "DPC", map: "signed" },
  com_field: { title: "CoM field" },
  com_x: { title: "CoM x", map: "signed" },
  com_y: { title: "CoM y", map: "signed" },
  com_magnitude: { title: "CoM magnitude", map: "heat", fromZero: true },
  com_angle: { title: "CoM angle", map: "hue", range: [-Math.PI, Math.PI] },
  charge_density: { title: "Charge density", map: "signed", spread: true },
  icom: { title: "iCoM", map: "heat", spread: true },
  uncertainty: { title: "Uncertainty", map: "heat", fromZero: true, origin: "estimated" },
  dose: { title: "Dose", map: "heat", fromZero: true, origin: "calculated" },
  sampled: { title: "Positions", map: "mask", range: [0, 1], origin: "visited" },
};

export const PATTERN = { map: "heat", log: true, fromZero: true, unclipped: true };
export const BUILT_IN = Object.keys(IMAGES);

export const styleOf = (name) => ({
  title: name,
  map: "grey",
  ...(Object.hasOwn(IMAGES, name) ? IMAGES[name] : {}),
});

export const METHODS = {
  joint: "Joint",
  "per-pixel": "Per pixel (slow)",
  interpolate: "Interpolate",
  none: "None",
};

// Each is the arguments of `tag`: text, colour and explanation.
export const TAGS = {
  measured: ["measured", "measured", "Every value shown was recorded at its position."],
  recovered: ["recovered", "recovered", "Positions that were not visited are filled in."],
  derived: ["derived", "recovered", "Computed over the whole field, filled-in positions included."],
  estimated: ["estimated", "recovered", "How far the recovery may be off."],
  calculated: ["calculated", "plain", "From the positions, the probe current and the dwell."],
  visited: ["visited", "plain", "The positions that have a stored frame."],
  simulated: ["simulated", "simulated", "From the simulated detector: no specimen was exposed."],
};

export function originOf(name, method, measuredOnly) {
  const { origin, spread } = styleOf(name);
  if (origin) return origin;
  if (!measuredOnly && method !== "none") return "recovered";
  return spread ? "derived" : "measured";
}
