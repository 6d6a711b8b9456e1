// The orthophoto, as tiles that are fetched when they come into view.

const LOADING = 2; // at once, which leaves the browser's other connections free
const KEPT = 96; // tiles, of 1 MB each
const RETRY_MS = 5000;
const OPACITY = 0.72; // on white, so that the lines stay readable

export class Background {
  shown = true;
  problem = "";
  tiles = new Map(); // the least recently drawn comes first
  loading = 0;

  // `layout` is a BackgroundLayout of background.py.
  constructor(layout, get, changed) {
    Object.assign(this, { layout, get, changed });
  }

  // The coarsest tiles go underneath, in the places of those that have not come yet.
  paint(pen, view) {
    const { finest, coarsest } = this.layout;
    if (finest > coarsest) return;
    const wanted = Math.min(Math.max(Math.round(-Math.log2(view.scale * devicePixelRatio)), finest), coarsest);
    pen.save();
    for (let level = coarsest; level >= wanted; level--) {
      const side = this.layout.tile_pixels * 2 ** level;
      for (const [column, row] of this.inView(view, side)) {
        const image = this.tile(`level=${level}&column=${column}&row=${row}`, [coarsest, wanted].includes(level));
        if (!image) continue;
        const [left, top, right, bottom] = [
          ...view.toScreen([column * side, (row + 1) * side]),
          ...view.toScreen([(column + 1) * side, row * side]),
        ].map((pixels) => Math.round(pixels * devicePixelRatio) / devicePixelRatio);
        pen.clearRect(left, top, right - left, bottom - top);
        pen.globalAlpha = OPACITY;
        pen.drawImage(image, left, top, right - left, bottom - top);
      }
    }
    pen.restore();
  }

  * inView(view, side) {
    const [west, south, east, north] = view.box.map((edge, at) =>
      Math.floor((at < 2 ? Math.max : Math.min)(edge, this.layout.box[at]) / side));
    for (let column = west; column <= east; column++) {
      for (let row = south; row <= north; row++) yield [column, row];
    }
  }

  tile(key, fetches) {
    const tile = this.tiles.get(key);
    if (tile) {
      this.tiles.delete(key);
      this.tiles.set(key, tile);
    } else if (fetches && this.loading < LOADING) {
      this.load(key);
    }
    return tile?.image;
  }

  async load(key) {
    const tile = {};
    this.tiles.set(key, tile);
    this.loading++;
    try {
      tile.image = await createImageBitmap(await (await this.get(`tile?${key}`)).blob());
      this.problem = "";
    } catch (error) {
      this.problem = `A part of the background is missing. ${error.message}`;
      setTimeout(() => this.tiles.delete(key), RETRY_MS);
    }
    this.loading--;
    for (const [old, { image }] of this.tiles) {
      if (this.tiles.size <= KEPT) break;
      image?.close();
      this.tiles.delete(old);
    }
    this.changed();
  }
}
