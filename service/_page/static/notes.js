// Renaming an acquisition, and writing notes on it.

import { acquisitionPath, request } from "./api.js";
import { $ } from "./dom.js";
import { attempt, clearErrors } from "./forms.js";

const [dialog, form] = [$("#notes-dialog"), $("#notes-form")];
let editing = null;

export function editNotes(status, onSaved) {
  for (const name of ["label", "notes"]) form.elements[name].value = status[name];
  editing = { id: status.id, before: typed(), onSaved };
  clearErrors(form);
  dialog.show(); // not modal, so that Stop stays in reach
}

const typed = () => ({ label: form.elements.label.value.trim(), notes: form.elements.notes.value });

/** Only what was changed is sent, so that a new name does not undo somebody else's notes. */
async function save() {
  const changes = Object.entries(typed()).filter(([name, text]) => text !== editing.before[name]);
  await request(acquisitionPath(editing.id), {
    method: "PATCH",
    json: Object.fromEntries(changes),
  });
  dialog.close();
  editing.onSaved?.();
}

export function startNotes() {
  form.elements.discard.addEventListener("click", () => dialog.close());
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    attempt(form, save);
  });
}
