// Each view's address, kept in the URL's fragment.

const LONGEST_NAME = 64;

/** `{view, query}`, with a point's `channel` and `point` or an alarm's `id`, for the address now shown. */
export function currentRoute() {
  const [path, search] = location.hash.slice(1).split("?");
  const query = Object.fromEntries(new URLSearchParams(search));
  const id = path.match(/^\/alarms\/([^/]+)$/)?.[1];
  if (id) return { view: "alarm", id: decoded(id), query };
  const names = path.match(/^\/channels\/([^/]+)\/points\/([^/]+)$/)?.slice(1);
  if (!names) return { view: path === "/alarms" ? "alarms" : "wall", query };
  const [channel, point] = names.map(decoded);
  return { view: "point", channel, point, query };
}

export function pointAddress(channel, point, query = {}) {
  const path = `#/channels/${encodeURIComponent(channel)}/points/${encodeURIComponent(point)}`;
  return withQuery(path, query);
}

/** The address of a point's history around something that lasted from `start` to `end`. */
export function incidentAddress(channel, point, start, end) {
  const margin = Math.max(20_000, (new Date(end) - new Date(start)) / 4);
  const from = new Date(new Date(start).getTime() - margin).toISOString();
  const to = new Date(new Date(end).getTime() + margin).toISOString();
  return pointAddress(channel, point, { from, to });
}

export function withQuery(path, query) {
  const search = new URLSearchParams(Object.entries(query).filter(([, value]) => value));
  return search.size ? `${path}?${search}` : path;
}

function decoded(text) {
  try {
    const name = decodeURIComponent(text);
    // As the collector spells it.
    return [...name.normalize()].length <= LONGEST_NAME ? name.normalize() : name;
  } catch {
    return text;
  }
}
