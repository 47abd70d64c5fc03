// The reconstruction that is under way: its progress, and giving up on it.

import { post, request } from "./api.js";
import { current } from "./current.js";
import { $, setText } from "./dom.js";
import { sentence } from "./forms.js";

const POLL_MS = 400;
const UNDER_WAY = ["queued", "reconstructing"];

function say(text, className = "hint") {
  $("#working").className = className;
  setText($("#working"), text);
}

function show() {
  const { status, reconstruction } = current;
  const busy = status.state === "reconstructing";
  $("#abandon").hidden = !busy;
  if (busy) say(`Computing, ${Math.round(100 * status.progress)} %`);
  else if (reconstruction?.state === "failed") {
    say(sentence(`not recomputed: ${reconstruction.error ?? "it failed"}`), "error");
  } else say(status.method ? `Method: ${status.method}` : "");
}

async function abandon() {
  const { id, path } = current;
  try {
    for (const one of await request(`${path}/reconstructions`)) {
      if (!UNDER_WAY.includes(one.state)) continue;
      const reconstruction = await post(`${path}/reconstructions/${one.id}/cancel`);
      if (id === current.id) current.set({ reconstruction });
    }
  } catch (error) {
    say(sentence(error.message), "error");
  }
}

/** It may be newer than the images on screen. The whole list is read only at first. */
async function readNewest(known) {
  const path = `${current.path}/reconstructions`;
  if (!known) return (await request(path)).at(-1);
  return request(`${path}/${Math.max(known.id, current.status.reconstruction)}`);
}

/** Keeps `current.reconstruction` on the newest one, and follows it while it is under way. */
function followReconstruction() {
  let looks = 0;
  const lookAgain = current.keep(
    () => [current.id, current.status.reconstruction, current.status.state, looks].join(),
    async () => {
      const asked = current.reconstruction;
      const reconstruction = await readNewest(asked);
      return () => current.reconstruction === asked && current.set({ reconstruction });
    },
  );
  setInterval(() => {
    const { status, reconstruction } = current;
    if ($("#live").hidden || !status) return;
    if (UNDER_WAY.includes(reconstruction?.state) && reconstruction.id !== status.reconstruction) {
      looks += 1;
      lookAgain();
    }
  }, POLL_MS);
}

export function startWorking() {
  current.on("change", show);
  followReconstruction();
  $("#abandon").addEventListener("click", abandon);
}
