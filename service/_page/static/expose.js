// The two requests that move the beam, start and extend, both go through here.

import { ApiError, post } from "./api.js";
import { $, remembered } from "./dom.js";
import { attempt } from "./forms.js";

// A request whose outcome is unknown keeps its key, across a reload too. It is never sent again by
// itself, and if the user asks for it again the service answers with the first exposure.
const unanswered = remembered("sessionStorage", "unanswered");

// Not randomUUID, which plain HTTP on a lab network lacks.
const newKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

export async function exposeOnce(path, body) {
  const request = JSON.stringify([path, body]);
  const key = unanswered.get()?.request === request ? unanswered.get().key : newKey();
  unanswered.set({ request, key });
  try {
    const status = await post(path, body, { headers: { "Idempotency-Key": key } });
    unanswered.set(null);
    return status;
  } catch (error) {
    if (!error.passing) unanswered.set(null);
    if (error.status) throw error;
    throw new ApiError(
      "No answer, so it may have started. Pressing again with the same values is safe: " +
        "it will not expose twice.",
    );
  }
}

/** Only a single press of the button itself exposes: no double click, held key or Enter in a field. */
export function onDeliberatePress(button, job) {
  let busy = false;
  button.form.addEventListener("submit", (event) => event.preventDefault());
  button.addEventListener("keydown", (event) => event.repeat && event.preventDefault());
  button.addEventListener("click", async (event) => {
    if (busy || event.detail > 1) return;
    busy = true;
    await attempt(button.form, job).finally(() => {
      busy = false;
    });
    $("[aria-invalid]", button.form)?.focus();
  });
}
