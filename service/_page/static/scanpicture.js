import { getBlob } from "./api.js";
import { originOf, styleOf, tagsOf } from "./catalogue.js";
import { $, el, setText } from "./dom.js";
import { saveBlob } from "./downloads.js";
import { number } from "./format.js";
import { sentence } from "./forms.js";
import { navigable } from "./gestures.js";
import { Picture, scanPixel } from "./picture.js";
import { spectrumOf, zoomFor } from "./spectrum.js";
import { View } from "./view.js";

/** One of an acquisition's images, which can show its Fourier transform and be saved as a figure. */
export class ScanPicture extends Picture {
  /** The image's content, also while its transform is on screen. It is null if there is none. */
  image = null;
  /** Is called when the image has changed. */
  onChange = null;
  #transformed = false;
  #transformButton;

  constructor(field) {
    super(field, "");
    this.field = field;
    navigable(this);
    this.#transformButton = this.addTool("FFT", "FFT", (pressed) => {
      this.#transformed = pressed;
      this.legend.reset();
      this.#present();
    });
    const save = el("button", { type: "button", title: "Save a figure for a slide" }, "PNG");
    save.addEventListener("click", () => this.#saveFigure());
    $(".tools", this.root).append(save);
  }

  /** Adds a button that stays pressed. */
  addTool(text, title, onToggle) {
    const button = el("button", { type: "button", title, ariaLabel: title }, text);
    button.ariaPressed = "false";
    button.addEventListener("click", () => {
      button.ariaPressed = String(button.ariaPressed === "false");
      onToggle(button.ariaPressed === "true");
    });
    $(".tools", this.root).append(button);
    return button;
  }

  /** `images` is what `getImages` gave, and `figure` the address of this one's figure. */
  showImage(name, { arrays, report }, { status, figure, range }) {
    const origin = originOf(name, report.sources[name]);
    const own = (values) => (Object.hasOwn(values, name) ? values[name] : undefined);
    this.image = {
      array: arrays.get(name),
      style: { range, ...styleOf(name) },
      unit: own(report.units),
      pixel: scanPixel(report.calibration.scan_step_nm),
      tags: [...tagsOf(origin, status.simulated), ...(report.preview ? ["unfinished"] : [])],
      trust: origin === "measured" ? "" : trustOf(own(report.quality)),
      figure,
      fileName: `${status.id}-${name}`,
    };
    this.#present();
    this.onChange?.();
  }

  clear(why) {
    this.image = null;
    super.clear(why);
    this.onChange?.();
  }

  #present() {
    if (!this.image) return;
    const isGrey = this.image.array.shape.length === 2;
    this.#transformButton.disabled = !isGrey;
    const spectrum = this.#transformed && isGrey && spectrumOf(this.image);
    this.root.classList.toggle("transformed", Boolean(spectrum));
    if (!spectrum) this.setView(this.field);
    else if (this.view === this.field || this.content?.array.shape[0] !== spectrum.array.shape[0]) {
      const view = new View();
      view.moveTo(0.5, 0.5, zoomFor(spectrum.array));
      this.setView(view);
    }
    this.show(spectrum || this.image);
  }

  async #saveFigure() {
    const { figure, fileName } = this.image;
    const [low, high] = this.legend.range;
    const contrast = low < high ? `&${new URLSearchParams({ low, high })}` : "";
    try {
      saveBlob(await getBlob(figure + contrast), `${fileName}.png`);
    } catch (error) {
      setText($(".value", this.root), `Not saved. ${sentence(error.message)}`);
    }
  }
}

function trustOf(quality) {
  if (!quality) return "";
  const { psnr_db, resolution_nm } = quality;
  return `${resolution_nm ? `to ${number(resolution_nm, 2)} nm\n` : ""}≈ ${psnr_db.toFixed(1)} dB`;
}
