let leaving = new AbortController();

function turnTo(draw) {
  leaving.abort();
  leaving = new AbortController();
  report(null);
  document.querySelector("main").replaceChildren(...draw(leaving.signal));
}

function route() {
  const [path, query] = location.hash.slice(1).split("?");
  const run = path.match(/^\/runs\/(.+)/);
  turnTo((signal) => (run ? runPage(decodeURIComponent(run[1]), signal) : listPage(new URLSearchParams(query), signal)));
}

// The token stays in this tab and travels as a header, so no other site can borrow it as it could a cookie.
function askForToken() {
  const field = h("input", { type: "password", class: "grow", required: true, pattern: "[ -~]+", "aria-label": "API token" });
  const onsubmit = (event) => {
    event.preventDefault();
    sessionStorage.setItem("token", field.value.trim());
    route();
  };
  turnTo(() => [card("Sign in", h("p", {}, "Enter this server's AWP_API_TOKEN. It is kept until you close the tab."),
    sessionStorage.getItem("token") && h("p", { class: "error" }, "That token was refused."),
    h("form", { class: "bar", onsubmit }, field, h("button", { class: "primary" }, "Sign in")))]);
  field.focus();
}

addEventListener("hashchange", route);
route();
