// The size and the number of columns with which the wall's tiles fill the window.

/** With so few points, each tile shows both ends. */
export const MOST_PAIRED = 4;

// Lengths are in rem. A tile's height is a share of its width, which `wall.css` divides up.
const KINDS = {
  paired: { shape: 0.45, gap: 0.85, least: 30, most: 120 },
  full: { shape: 0.69, gap: 0.7, least: 15, most: 60 },
  compact: { shape: 9 / 16, gap: 0.3, least: 6, most: 24 },
};
const PHONE = 45;
/** When a whole site fails, larger tiles would only push the rest off the screen. */
const MOST_ENLARGED = 16;
/** Tiles may be this much wider than their shape, to reach the margins. */
const STRETCH = 1.05;
/** And this much smaller than the largest, if more of the width is then used. */
const NEARLY = 0.85;

/**
 * `{kind, columns, width, height, gap, enlarges}` for the largest tiles that all fit, or else for the smallest
 * that can be read. Compact tiles have only a picture, a name and a score, and with `enlarges`
 * those in alarm take the room of four.
 */
export function fitTiles({ count, alarmed, canPair, width, height }) {
  const layout = (kind, columns, room = height) => {
    const { shape, gap, most } = KINDS[kind];
    const large = kind === "compact" && alarmed <= MOST_ENLARGED ? alarmed : 0;
    const largeRows = large && 2 * Math.ceil(large / Math.floor(columns / 2));
    const rows = Math.max(largeRows, Math.ceil((count + 3 * large) / columns));
    const across = Math.min((width + gap) / columns - gap, most);
    const tall = Math.min(across * shape, (room + gap) / rows - gap);
    const wide = Math.min(across, (STRETCH * tall) / shape);
    return { kind, columns, gap, height: tall, width: wide, enlarges: large > 0 };
  };
  if (width < PHONE) {
    return count <= MOST_PAIRED ? layout("full", 1, Infinity) : layout("compact", 2, Infinity);
  }

  for (const kind of canPair ? ["paired", "full", "compact"] : ["full", "compact"]) {
    const most = Math.floor(width / KINDS[kind].least);
    const tried = Array.from({ length: most }, (_, n) => layout(kind, n + 1));
    const readable = tried.filter((one) => one.width >= KINDS[kind].least);
    const tallest = Math.max(...readable.map((one) => one.height));
    const nearly = readable.filter((one) => one.height >= NEARLY * tallest);
    const across = (one) => Math.min(one.columns, count) * one.width;
    const wider = (one, other) => (across(other) > across(one) / NEARLY ? other : one);
    if (nearly.length) return nearly.toSorted((one, other) => other.height - one.height).reduce(wider);
  }
  const { least, gap } = KINDS.compact;
  return layout("compact", Math.floor(width / (least + gap)), Infinity);
}
