// Shows a shape's details under its picture, at once and for the keyboard too.
for (const type of ["pointerover", "focusin"]) {
  document.addEventListener(type, ({ target }) => {
    const details = target.closest("svg [tabindex]")?.querySelector("title");
    if (details) target.closest("figure").querySelector("figcaption").textContent = details.textContent;
  });
}
