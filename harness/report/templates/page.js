// Beside Plotly's data and layout, a figure may have: `narrow`, changes to its layout on a phone; `aspect`, its
// content's height over its width; and `views`, among which buttons choose. A trace with a `view` shows only in that.
const phone = matchMedia("(max-width: 700px)");

for (const table of document.querySelectorAll("table")) {
  for (const row of table.rows) {
    for (const cell of row.cells) cell.dataset.heading = table.rows[0].cells[cell.cellIndex]?.textContent ?? "";
  }
}

function draw(id, figure) {
  const place = document.getElementById(id), layout = structuredClone(figure.layout);
  const data = structuredClone(figure.data.filter(trace => !("view" in trace) || trace.view === figure.view));
  if (figure.aspect !== undefined) {
    const content = Math.min(Math.max(place.clientWidth * figure.aspect, 300), 760);
    layout.height = content + (phone.matches ? 260 : 110);
  }
  if (phone.matches) {
    layout.dragmode = false;  // or a finger could not scroll past it
    for (const [key, changes] of Object.entries(figure.narrow ?? {})) {
      layout[key] = typeof changes === "object" ? {...layout[key], ...changes} : changes;
    }
    for (const trace of data) {
      if (trace.meta === "wide only") trace.visible = "legendonly";
      if (figure.aspect !== undefined && trace.marker?.size && data.some(one => one.meta && one.name)) trace.marker.size *= 0.65;
    }
  }
  layout.uirevision = id;  // the zoom stays when the view changes
  place.style.height = `${layout.height}px`;
  Plotly.react(place, data, layout, {
    responsive: true,
    displaylogo: false,
    displayModeBar: phone.matches ? figure.aspect !== undefined : "hover",
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  });
}

function addViewButtons(id, figure) {
  const bar = Object.assign(document.createElement("p"), {className: "views note", textContent: "Errors of "});
  for (const view of figure.views) {
    const button = bar.appendChild(Object.assign(document.createElement("button"), {innerHTML: view}));  // escaped, as all labels are
    button.ariaPressed = view === figure.view;
    button.onclick = () => {
      for (const other of bar.children) other.ariaPressed = other === button;
      figure.view = view;
      draw(id, figure);
    };
  }
  document.getElementById(id).before(bar);
}

for (const [id, figure] of Object.entries(figures)) {
  figure.view = figure.views?.[0];
  if (figure.views?.length > 1) addViewButtons(id, figure);
  draw(id, figure);
  phone.addEventListener("change", () => draw(id, figure));
}
