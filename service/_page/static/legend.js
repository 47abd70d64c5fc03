import { autoRange, MAPS } from "./colours.js";
import { $, setText } from "./dom.js";
import { number, parseNumber } from "./format.js";

/** A colour bar whose ends can be typed over. An emptied end is automatic again. */
export class Legend {
  #root;
  #ends;
  #map = null;
  #fixed = [null, null];

  constructor(root, onChange) {
    this.#root = root;
    this.#ends = [$(".low", root), $(".high", root)];
    this.#ends.forEach((input, end) => {
      input.title = "Type a value to fix this end. Empty it to go back to automatic.";
      input.addEventListener("change", () => {
        try {
          this.#fixed[end] = input.value.trim() ? parseNumber(input.value) : null;
          input.ariaInvalid = null;
          onChange();
        } catch {
          input.ariaInvalid = "true";
        }
      });
      input.addEventListener("blur", onChange);
    });
  }

  reset() {
    this.#fixed = [null, null];
  }

  /** The [low, high] that is on screen. */
  range = null;

  clear() {
    this.#root.dataset.kind = "none";
    $(".unit", this.#root).textContent = "";
  }

  /** Draws the legend for a picture's content, and returns the range to colour it with. */
  show({ array, style, unit = "", key }, clip) {
    const wheel = array.shape.length === 3;
    const kind = key ? "none" : wheel ? "wheel" : "bar";
    if (this.#root.dataset.kind !== kind) this.#root.dataset.kind = kind;
    const units = [unit, style.decades && "log"].filter(Boolean).join(", ");
    const text = key ?? (wheel ? "hue: direction, brightness: size" : units);
    setText($(".unit", this.#root), text);
    this.range = [0, 1];
    if (wheel) return this.range;
    const automatic = autoRange(array.data, style, style.unclipped ? 0 : clip);
    const range = automatic.map((value, end) => this.#fixed[end] ?? value);
    this.range = range;
    // Enough digits to tell the ends apart, as for an amplitude close to 1.
    const spread = Math.abs(range[1] / (range[1] - range[0])) || 1;
    const digits = Math.min(Math.max(3, 2 + Math.ceil(Math.log10(spread))), 7);
    this.#ends.forEach((input, end) => {
      input.classList.toggle("fixed", this.#fixed[end] !== null);
      if (input === document.activeElement) return;
      input.value = number(range[end], digits);
      input.ariaInvalid = null;
    });
    if (style.map !== this.#map) {
      this.#map = style.map;
      const bar = $(".bar", this.#root).getContext("2d");
      bar.putImageData(new ImageData(MAPS[style.map], 256), 0, 0);
    }
    return range;
  }
}
