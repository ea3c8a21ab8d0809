
// The pool editor. It knows no key: the fields are those that the radio gives, and the radio judges them.

/** Each key of a pool by its dotted name. */
function flatten(table, prefix = "") {
  return Object.entries(table).flatMap(([key, value]) =>
    value?.constructor === Object ? flatten(value, `${prefix}${key}.`) : [[prefix + key, value]]);
}

/** What is no JSON goes as text, for the radio to say what is wrong with it. */
function valueOf(input) {
  const text = input.value.trim();
  if (text === "") return null;
  if (input.dataset.isText) return text;
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

function field(key, value) {
  const isText = typeof value === "string" || /(bitmap|rb_set)$/.test(key);
  const input = element("input", { name: key, value: isText ? value ?? "" : JSON.stringify(value) ?? "", spellcheck: false });
  if (isText) input.dataset.isText = "yes";
  return element("label", {}, key, input, element("span", { className: "error", role: "alert" }));
}

async function applyPool(form, index) {
  const [inputs, result, pool] = [[...form.querySelectorAll(".fields input")], form.querySelector("output"), {}];
  for (const input of inputs) {
    const path = input.name.split(".");
    const last = path.pop();
    const value = valueOf(input);
    if (value !== null) path.reduce((table, key) => Object.hasOwn(table, key) ? table[key] : table[key] = {}, pool)[last] = value;
    input.removeAttribute("aria-invalid");
    input.nextSibling.textContent = "";
  }
  result.className = "";
  result.textContent = "Applying…";
  try {
    const { dfn, slot } = await call(`api/pools/${index}`, { method: "PUT", body: JSON.stringify(pool) });
    result.textContent = dfn === null ? "In force" : `In force from ${dfn}:${slot}`;
  } catch (error) {
    const key = error.message.match(/pool\[\d+\]\.([\w.]*\w)/)?.[1];
    const input = inputs.find(it => it.name === key);
    result.className = "error";
    result.textContent = input ? "Nothing has changed" : error.message;
    if (input) {
      input.setAttribute("aria-invalid", "true");
      input.nextSibling.textContent = error.message;
      input.focus();
    }
  }
}

function poolForm(pool, index) {
  const fields = element("div", { className: "fields" }, ...flatten(pool).map(([key, value]) => field(key, value)));
  const add = element("button", { type: "button" }, "Add a key");
  add.onclick = () => {
    const key = prompt("The key, as in x_overhead or power.max_dbm")?.trim();
    if (key) fields.appendChild(field(key)).control.focus();
  };
  const legend = element("legend", {}, `Pool ${index}. An empty field leaves its key out.`);
  const form = element("form", {}, element("fieldset", {}, legend, fields, element("button", {}, "Apply"), add, element("output")));
  form.onsubmit = event => {
    event.preventDefault();
    applyPool(form, index);
  };
  return form;
}

async function loadPools() {
  const forms = await call("api/pools").then(pools => pools.map(poolForm), error => [error.message]);
  byId("pools").replaceChildren(...forms);
}
