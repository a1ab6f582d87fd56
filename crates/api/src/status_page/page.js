// Fetches the page again every two seconds, and swaps in the sections that have changed.
const served = new Map([...document.querySelectorAll("section")].map((each) => [each.id, each.innerHTML]));

function swap(old, fresh) {
  const stops = (section) => [...section.querySelectorAll("a, [tabindex]")];
  const focused = document.activeElement;
  const place = stops(old).indexOf(focused);
  const scrolled = [...old.querySelectorAll(".scrolls")].map((each) => each.scrollLeft);
  old.replaceWith(fresh);
  fresh.querySelectorAll(".scrolls").forEach((each, index) => (each.scrollLeft = scrolled[index] ?? 0));
  if (place >= 0) {
    const same = stops(fresh).find((each) => each.href && each.href === focused.href);
    (same ?? stops(fresh)[place])?.focus({ preventScroll: true });
  }
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(10000) });
  if (!response.ok) throw new Error(response.statusText);
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  const selection = getSelection();
  for (const fresh of page.querySelectorAll("section")) {
    const old = document.getElementById(fresh.id);
    const isBeingCopied = old && !selection.isCollapsed && selection.containsNode(old, true);
    if (old && !isBeingCopied && served.get(fresh.id) !== fresh.innerHTML) {
      served.set(fresh.id, fresh.innerHTML);
      swap(old, fresh);
    }
  }
}

(async () => {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, 2000));
    if (!document.hidden) document.getElementById("lost").hidden = await refresh().then(() => true, () => false);
  }
})();
