// Thumbnails on the page. They are fetched and drawn, since an `img` could not send the token.

import { json } from "./api.js";
import { element } from "./dom.js";
import { duration, secondsBetween } from "./format.js";

/** The most that the collector gives in one answer. */
const AT_ONCE = 64;
const REMEMBERED = 32;
const RETRY_MS = 10_000;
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
let gathering = null;
let lastAnswer = null;

function bitmap(url) {
  if (!recent.has(url)) {
    const loading = encoded(url.split("/").at(-1)).then((text) => {
      const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
      return createImageBitmap(new Blob([bytes]));
    });
    loading.catch(() => recent.delete(url));
    recent.set(url, loading);
    if (recent.size > REMEMBERED) recent.delete(recent.keys().next().value);
  }
  return recent.get(url);
}

/** Pictures that are wanted together share a request, and those go one at a time. */
async function encoded(id) {
  if (!gathering || gathering.ids.length === AT_ONCE) {
    const batch = (gathering = { ids: [] });
    lastAnswer = batch.answer = Promise.allSettled([lastAnswer]).then(() => {
      if (gathering === batch) gathering = null;
      const query = new URLSearchParams(batch.ids.map((each) => ["id", each]));
      return json(`v1/pictures?${query}`, { signal: AbortSignal.timeout(3 * RETRY_MS) });
    });
  }
  gathering.ids.push(id);
  const { [id]: text } = await gathering.answer;
  if (!text) throw new Error("the picture has had its time");
  return text;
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
    if (url === this.#drawn?.url || performance.now() < this.#dueMs) return;
    this.#dueMs = Infinity;
    try {
      this.#draw(await bitmap(url));
      this.#drawn = { url, utc };
      this.#dueMs = 0;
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
