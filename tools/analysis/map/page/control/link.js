// Requests to the map's control routes, and the newest state that they have brought.

const PATIENCE_MS = 2000;
const STORED = "fieldflock token";

export const page = crypto.randomUUID();
export const link = { state: null, heard: -Infinity, locked: false, changed: () => {} };

// The token leaves the address bar and the tab's history at once. A reload finds it in the tab.
let token = "";
function takeToken() {
  const given = new URLSearchParams(location.hash.slice(1)).get("token");
  if (given !== null) history.replaceState(null, "", location.pathname);
  token = given?.replace(/[^\w-]/g, "") ?? token;
  try {
    if (given !== null) sessionStorage.setItem(STORED, token);
    token = sessionStorage.getItem(STORED) ?? "";
  } catch {
    // Storage is switched off, so the token lasts until the page is reloaded.
  }
}
takeToken();
addEventListener("hashchange", takeToken);

// The server has answered no. After any other error it is unknown whether it acted.
export class Refusal extends Error {}

export async function post(route, body, options = {}) {
  const asked = performance.now();
  const response = await fetch(`control/${route}`, {
    method: "POST",
    headers: { "X-Fieldflock-Token": token },
    body: body instanceof Blob ? body : JSON.stringify({ page, ...body }),
    referrerPolicy: "same-origin", // under no-referrer, some browsers hide the Origin
    signal: AbortSignal.timeout(PATIENCE_MS),
    ...options,
  });
  link.locked = response.status === 401;
  if (!response.ok) throw new Refusal((await response.text()).trim());
  const state = await response.json();
  if (asked > link.heard || state.serial > link.state.serial) { // a restart counts from zero again
    Object.assign(link, { state, heard: performance.now() });
  }
  link.changed();
  return state;
}

// A browser has six connections to a server for requests with credentials, and six more for those
// without. Only stops and beats use the latter, so no download or upload can hold them up.
export const OWN_CONNECTION = { credentials: "omit" };
