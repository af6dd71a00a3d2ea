// The buttons that copy and save a protocol.
for (const box of document.querySelectorAll(".protocol")) {
  const text = box.querySelector("pre"), button = box.querySelector("button");
  box.querySelector("a").href = `data:application/toml;charset=utf-8,${encodeURIComponent(text.textContent)}`;
  button.onclick = () => {
    getSelection().selectAllChildren(text);
    // Unlike navigator.clipboard, this also works in a notebook's frame.
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected: press Ctrl+C";
  };
}
