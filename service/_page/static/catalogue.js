// What each image is called, how it is coloured, and where its values come from.

// An `origin` says more than the service's word for an image that shows no specimen.
const IMAGES = {
  phase: { title: "Phase", map: "heat" },
  amplitude: { title: "Amplitude" },
  laadf: { title: "LAADF" },
  abf: { title: "ABF" },
  bf: { title: "Bright field" },
  dpc: { title: "DPC", map: "signed" },
  com_field: { title: "CoM field" },
  com_x: { title: "CoM x", map: "signed" },
  com_y: { title: "CoM y", map: "signed" },
  com_magnitude: { title: "CoM magnitude", map: "heat", fromZero: true },
  com_angle: { title: "CoM angle", map: "hue", range: [-Math.PI, Math.PI] },
  charge_density: { title: "Charge density", map: "signed" },
  icom: { title: "iCoM", map: "heat" },
  uncertainty: { title: "Uncertainty", map: "ember", fromZero: true, origin: "estimated" },
  dose: { title: "Dose", map: "ember", fromZero: true, unclipped: true, origin: "calculated" },
  sampled: { title: "Positions", map: "mask", range: [0, 1], origin: "visited" },
};

// Not every acquisition has these.
const OCCASIONAL = {
  projected_phase: { title: "Projected phase", map: "heat" },
  laadf_disc: { title: "LAADF, fitted to the disc" },
  abf_disc: { title: "ABF, fitted to the disc" },
  dpc_disc: { title: "DPC, fitted to the disc", map: "signed" },
};

export const PATTERN = { map: "dusk", decades: 3, fromZero: true, unclipped: true };
export const BUILT_IN = Object.keys(IMAGES);

export const styleOf = (name) => ({
  title: name,
  map: "grey",
  ...[IMAGES, OCCASIONAL].find((styles) => Object.hasOwn(styles, name))?.[name],
});

// Each is the arguments of `tag`: text, colour and explanation.
export const TAGS = {
  measured: ["measured", "measured", "Every value shown was recorded at its position."],
  recovered: ["recovered", "recovered", "Made by the recovery, which fills in and denoises."],
  "model-based": ["model-based", "recovered", "Rests on a fitted model of specimen and probe."],
  derived: ["derived", "recovered", "Computed over the whole field, with no recovery."],
  estimated: ["estimated", "recovered", "How far the recovery may be off."],
  calculated: ["calculated", "plain", "From the positions, the probe current and the dwell."],
  visited: ["visited", "plain", "The positions that have a stored frame."],
  unfinished: ["unfinished", "plain", "How far a slow method has come. It is not its result."],
  simulated: ["simulated", "simulated", "From the simulated detector: no specimen was exposed."],
};

/** The tag for an image, from the service's word for it. Without that, nothing is a measurement. */
export const originOf = (name, source) =>
  styleOf(name).origin ?? (Object.hasOwn(TAGS, source) ? source : "recovered");

export const tagsOf = (origin, simulated) => (simulated ? [origin, "simulated"] : [origin]);
