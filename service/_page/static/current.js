// The acquisition on screen. Its parts listen for "open" and "change".

import { acquisitionPath, follow, link, post, query, request } from "./api.js";
import { coalesced } from "./timing.js";
import { View } from "./view.js";

const RETRY_MS = 1000;

class Current extends EventTarget {
  id = null;
  status = null;
  /** The newest reconstruction, with its settings and state. */
  reconstruction = null;
  /** The pass of a series that the user stepped to, or null for the newest. */
  pass = null;
  measuredOnly = false;
  view = new View();
  #stream = null;
  #onGone = null;

  open(id, onGone) {
    if (id !== this.id) {
      Object.assign(this, { id, status: null, reconstruction: null, pass: null });
      this.view.choose(null);
      this.view.setLine(null);
      this.view.fit();
      this.dispatchEvent(new Event("open"));
    }
    this.#onGone = onGone;
    this.listen();
  }

  close() {
    this.#onGone = null;
    this.listen();
  }

  /** A hidden tab lets go of its stream: a browser has six connections, and Stop needs one. */
  listen() {
    this.#stream?.abort();
    if (!this.#onGone || document.hidden) return;
    this.#stream = new AbortController();
    const { signal } = this.#stream;
    follow(`${this.path}/events?follow=true`, signal, (status) => {
      if (!signal.aborted) this.set({ status });
    }).catch((error) => {
      if (!error.status) throw error;
      if (!signal.aborted) this.#onGone(error);
    });
  }

  set(changes) {
    Object.assign(this, changes);
    if (this.status) this.dispatchEvent(new Event("change"));
  }

  on(type, listener) {
    this.addEventListener(type, listener);
  }

  get path() {
    return acquisitionPath(this.id);
  }

  /** Differs whenever the images may. */
  get version() {
    return [this.id, this.status.reconstruction, this.status.revision, this.pass].join();
  }

  url(route, values = {}) {
    return `${this.path}/${route}${query({ pass: this.pass, ...values })}`;
  }

  /** The report that belongs to the images on screen. */
  async report() {
    if (this.pass === null) return this.status;
    if (this.#report?.version !== this.version) {
      this.#report = { version: this.version, answer: request(this.url("report.json")) };
      this.#report.answer.catch(() => {
        this.#report = null;
      });
    }
    return this.#report.answer;
  }
  #report = null;

  /** That of the next reconstruction. One that was abandoned gives way to that of the images. */
  get method() {
    const [{ id, state, settings }, { status }] = [this.reconstruction, this];
    const gaveWay = state === "failed" && id !== status.reconstruction;
    return (gaveWay && status.method) || settings.method;
  }

  /** Remakes the images from the stored frames. Nothing is exposed. */
  async reconstruct(changes) {
    const { id } = this;
    const method = this.reconstruction?.state === "failed" ? this.method : undefined;
    const reconstruction = await post(`${this.path}/reconstructions`, { method, ...changes });
    if (id === this.id) this.set({ reconstruction });
  }

  /**
   * Keeps a part up to date. Whenever `wanted()` gives a new key, `load()` fetches and returns the
   * function that shows the result. One load runs at a time, so a slow one skips revisions rather
   * than falling behind. Returns a function that makes it look again.
   */
  keep(wanted, load, onError) {
    let shown = null;
    const update = coalesced(async () => {
      if (!this.status || wanted() === shown) return;
      const [id, key] = [this.id, wanted()];
      try {
        const show = await load();
        if (id !== this.id || !this.status) return;
        show();
        shown = key;
      } catch (error) {
        if (error.status === undefined) throw error;
        if (id !== this.id) return;
        if (error.passing) setTimeout(() => this.#onGone && update(), RETRY_MS);
        else shown = key;
        if (error.status) onError?.(error);
      }
    });
    this.on("open", () => {
      shown = null;
    });
    this.on("change", update);
    return update;
  }
}

export const current = new Current();
document.addEventListener("visibilitychange", () => current.listen());
link.addEventListener("back", () => current.listen());
