const MAX_ZOOM = 256;

/** What a set of pictures shares: pan, zoom, contrast and the chosen position. */
export class View extends EventTarget {
  zoom = 1;
  /** The point in the middle of each picture, as fractions of the field. */
  x = 0.5;
  y = 0.5;
  /** The fraction of the values that is left beyond each end of the colour bar. */
  clip = 0.001;
  /** [row, column], or null. */
  position = null;
  /** Whether a drag draws the ruler's line. Otherwise it pans. */
  measuring = false;
  /** {from, to, picture}: the ruler's ends as [y, x] fractions of the field, and where it was drawn. */
  line = null;

  moveTo(x, y, zoom = this.zoom) {
    this.zoom = Math.min(Math.max(zoom, 1), MAX_ZOOM);
    const margin = 0.5 / this.zoom;
    this.x = Math.min(Math.max(x, margin), 1 - margin);
    this.y = Math.min(Math.max(y, margin), 1 - margin);
    this.dispatchEvent(new Event("move"));
  }

  /** Zooms so that the point (x, y) of the field stays where it is. */
  zoomBy(factor, x = this.x, y = this.y) {
    const zoom = Math.min(Math.max(this.zoom * factor, 1), MAX_ZOOM);
    const kept = this.zoom / zoom;
    this.moveTo(x + (this.x - x) * kept, y + (this.y - y) * kept, zoom);
  }

  fit() {
    this.moveTo(0.5, 0.5, 1);
  }

  choose(position) {
    this.position = position;
    this.dispatchEvent(new Event("choose"));
  }

  setLine(line) {
    this.line = line;
    this.dispatchEvent(new Event("line"));
  }

  setClip(clip) {
    this.clip = clip;
    this.dispatchEvent(new Event("contrast"));
  }
}
