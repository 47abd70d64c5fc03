// What to do next when the user's own software moves the beam.

import { beam } from "./beam.js";
import { current } from "./current.js";
import { $, fill, setText } from "./dom.js";
import { scanListLinks } from "./downloads.js";
import { count } from "./format.js";

const program = (id) => `from sparse4d.client import Client

acquisition = Client("${location.origin}${location.pathname.replace(/\/$/, "")}").acquisition("${id}")
with acquisition.sender() as sender:
    for row, column in acquisition.positions():
        sender.send(your_frame_at(row, column))`;

function show() {
  const { status, reconstruction, path } = current;
  if (!status) return;
  const { id, first, frames, passes } = status;
  const detector = beam.detectors.find(({ name }) => name === status.detector);
  const waiting = status.state === "armed" && status.ready && !status.simulated;
  $("#hand-over").hidden = !(waiting && detector?.hand_over);
  if ($("#hand-over").hidden) return;
  const notes = [
    first > 0 && `It has only the new positions: the ${count(frames.stored)} frames so far stay.`,
    passes.planned !== 1 &&
      "It is for pass 0. Each later pass has its own: add &pass=N to the link.",
  ];
  setText($("#hand-over-note"), notes.filter(Boolean).join(" "));
  const hasStep = Boolean(reconstruction?.optics.scan_step_nm);
  fill($("#hand-over-list"), [[id, first, hasStep]], () =>
    scanListLinks(path, `${id}-from-${first}`, hasStep, { first }),
  );
  setText($("#own-frames pre"), program(id));
}

export function startHandOver() {
  current.on("change", show);
  beam.addEventListener("change", show);
}
