// Thumbnails on the page. They are fetched and drawn, since an `img` could not send the token.

import { request } from "./api.js";
import { element } from "./dom.js";
import { duration, secondsBetween } from "./format.js";

/** Of a browser's six connections. The stream and the views' own requests need the rest. */
const AT_ONCE = 3;
const REMEMBERED = 32;
const RETRY_MS = 10_000;
const TURN_MS = 400;
/** However many pictures are in sight, each waits long enough that so many change in a second. */
const CHANGES_A_SECOND = 20;
/** Past two of the thinnest profile's intervals. */
const OLD_S = 500;

/**
 * The picture that `reference` names, or `absent` in its place. With `now`, it shows its age.
 * The children are laid over the picture itself, whatever its shape.
 */
export function thumbnail(reference, { label, now, absent = "No picture" }, ...children) {
  if (!reference) return element("div.thumbnail.absent", {}, absent);
  const { url, utc } = reference;
  const attributes = { url, utc, now, role: "img", "aria-label": label };
  return element("farend-thumbnail.thumbnail", attributes, children);
}

/** Resolves once both of a pair's pictures can be drawn at once, so that they change together. */
export function preload({ source, output }) {
  return Promise.allSettled([source, output].filter(Boolean).map(({ url }) => bitmap(url)));
}

const recent = new Map();
const lanes = Array(AT_ONCE).fill(Promise.resolve());

function bitmap(url, isWanted = () => true) {
  if (!recent.has(url)) {
    const asked = lanes.shift().then(() => {
      if (!isWanted()) throw new Error("it has left the page");
      return request(url);
    });
    lanes.push(Promise.allSettled([asked]));
    const loading = asked.then((response) => response.blob()).then(createImageBitmap);
    loading.catch(() => recent.delete(url));
    recent.set(url, loading);
    if (recent.size > REMEMBERED) recent.delete(recent.keys().next().value);
  }
  return recent.get(url);
}

/** A crowded wall takes its new pictures a few times a second, not at every frame. */
function nextTurn() {
  return new Promise((resume) => setTimeout(resume, TURN_MS - (performance.now() % TURN_MS)));
}

const inSight = new Set();
const sight = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) {
      if (isIntersecting && target.isConnected) inSight.add(target);
      else inSight.delete(target);
      target.refresh();
    }
  },
  { rootMargin: "200px" },
);

/** Keeps the last picture until the next has come, and gives the age of the one that it shows. */
class Thumbnail extends HTMLElement {
  static observedAttributes = ["url", "now"];
  #canvas;
  #age;
  #drawn = null;
  #dueMs = 0;

  connectedCallback() {
    if (!this.shadowRoot) {
      this.#canvas = element("canvas", { part: "canvas", width: 0, height: 0 });
      this.#age = element("span", { part: "age", title: "The picture's age", hidden: true });
      const frame = element("div", { part: "frame" }, this.#canvas, element("slot"));
      this.attachShadow({ mode: "open" }).append(frame, this.#age);
    }
    sight.observe(this);
  }

  disconnectedCallback() {
    sight.unobserve(this);
    inSight.delete(this);
  }

  attributeChangedCallback() {
    // After all of an update's attributes have been set.
    if (inSight.has(this)) queueMicrotask(() => this.refresh());
  }

  async refresh() {
    if (!inSight.has(this)) return;
    this.#showAge();
    const [url, utc] = ["url", "utc"].map((name) => this.getAttribute(name));
    if (url === this.#drawn?.url || this.#dueMs === Infinity) return;
    if (performance.now() < this.#dueMs && !recent.has(url)) return;
    this.#dueMs = Infinity;
    try {
      const picture = await bitmap(url, () => this.isConnected);
      if (inSight.size > CHANGES_A_SECOND) await nextTurn();
      this.#draw(picture);
      this.#drawn = { url, utc };
      this.#dueMs = performance.now() + (1000 * inSight.size) / CHANGES_A_SECOND;
      this.refresh();
    } catch {
      // Without an age beside it, the last picture would pass for this one.
      if (!this.hasAttribute("now")) [this.#canvas.width, this.#drawn] = [0, null];
      this.#dueMs = performance.now() + RETRY_MS;
    }
  }

  #draw(picture) {
    const { width, height } = picture;
    Object.assign(this.#canvas, { width, height });
    // The hint keeps it out of the graphics processor, where 200 canvases would be 200 layers.
    this.#canvas.getContext("2d", { willReadFrequently: true }).drawImage(picture, 0, 0);
    this.#canvas.parentNode.style.setProperty("--shape", width / height);
  }

  #showAge() {
    const now = this.getAttribute("now");
    this.#age.hidden = !(now && this.#drawn);
    const age = this.#age.hidden ? 0 : secondsBetween(this.#drawn.utc, now);
    this.#age.textContent = duration(age);
    this.#canvas.part.toggle("old", age > OLD_S);
  }
}

customElements.define("farend-thumbnail", Thumbnail);
