import { ApiError, link, request, token } from "./api.js";
import { $ } from "./dom.js";
import { attempt, readForm } from "./forms.js";

const dialog = $("#sign-in");
const form = $("form", dialog);

async function signIn() {
  const refusal = new ApiError("", 401, [{ field: "token", message: "That is not the token." }]);
  const typed = readForm(form).token.replace(/^Bearer\s+/i, "");
  if (/[^ -~]/.test(typed)) throw refusal;
  token.set(typed);
  try {
    await request("v1/detectors");
  } catch (error) {
    token.set(null);
    throw error.status === 401 ? refusal : error;
  }
  form.reset();
  dialog.close();
  link.dispatchEvent(new Event("back"));
}

export function startSignIn() {
  link.addEventListener("unauthorised", () => dialog.open || dialog.showModal());
  dialog.addEventListener("cancel", (event) => event.preventDefault());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(form, signIn);
  });
}
