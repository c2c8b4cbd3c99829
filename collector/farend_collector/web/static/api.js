// Requests to the collector. Paths are relative, so the page works under a proxy's prefix.

const TOKEN_KEY = "farend.token";

export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function storedToken() {
  return sessionStorage.getItem(TOKEN_KEY) ?? localStorage.getItem(TOKEN_KEY);
}

export function storeToken(token, { remember }) {
  (remember ? localStorage : sessionStorage).setItem(TOKEN_KEY, token);
}

export function forgetToken() {
  sessionStorage.removeItem(TOKEN_KEY);
  localStorage.removeItem(TOKEN_KEY);
}

/** A successful response; anything else throws. `query` values that are null are left out. */
export async function request(path, { query = {}, token = storedToken(), ...options } = {}) {
  const given = Object.entries(query).filter(([, value]) => value !== null && value !== undefined);
  const address = given.length ? `${path}?${new URLSearchParams(given)}` : path;
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(address, { headers, cache: "no-store", ...options });
  if (response.ok) return response;
  const { detail } = await response.json().catch(() => ({}));
  const cause = typeof detail === "string" ? detail : `the collector answered ${response.status}`;
  throw new Refusal(response.status, cause);
}

export async function json(path, options) {
  return (await request(path, options)).json();
}

export function isUnauthorised(error) {
  return error instanceof Refusal && [401, 403].includes(error.status);
}

export function pointPath(channel, point) {
  return `v1/channels/${encodeURIComponent(channel)}/points/${encodeURIComponent(point)}`;
}

/** Save a response as a file. A plain link could not carry the token. */
export async function download(path, query, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request(path, { query })).blob());
  link.download = name;
  link.click();
  URL.revokeObjectURL(link.href);
}
