// Asking for a token.

import { isUnauthorised, request, storeToken } from "./api.js";
import { element } from "./dom.js";

/** Show the form in `root`. Resolves once the collector has accepted a token. */
export function signIn(root) {
  const token = element("input", {
    id: "token",
    type: "password",
    required: true,
    autocomplete: "current-password",
  });
  const remember = element("input", { type: "checkbox" });
  const problem = element("p.problem", { role: "alert" });
  const form = element(
    "form.panel.sign-in",
    {},
    element("h1", {}, "Sign in"),
    element("p", {}, "This collector needs a read or admin token, made with farend token create."),
    element("label", { for: "token" }, "Token"),
    token,
    element("label.check", {}, remember, "Stay signed in on this browser"),
    element("button.primary", {}, "Sign in"),
    problem,
  );
  root.replaceChildren(form);
  token.focus();

  return new Promise((resolve) => {
    form.addEventListener("submit", async (event) => {
      event.preventDefault();
      const given = token.value.trim();
      try {
        await request("v1/access", { token: given });
        storeToken(given, { remember: remember.checked });
        resolve();
      } catch (error) {
        problem.textContent = isUnauthorised(error)
          ? `That token was refused: ${error.message}`
          : `Could not sign in: ${error.message}`;
      }
    });
  });
}
