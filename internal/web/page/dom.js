// Builds the page's elements. A string always becomes a text node, and never markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

// present flattens a list of children, and leaves out those that a condition has turned off.
const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// show gives an element new children. It changes only what differs, so that selected text stays selected.
export function show(parent, ...children) {
  match(parent, html("div", {}, children));
}

function match(parent, model) {
  const wanted = [...model.childNodes];
  while (parent.childNodes.length > wanted.length) {
    parent.lastChild.remove();
  }
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (!old) {
      parent.append(node);
    } else if (old.isEqualNode(node)) {
      return;
    } else if (old.nodeName !== node.nodeName || node.nodeType === Node.TEXT_NODE) {
      old.replaceWith(node);
    } else {
      matchAttributes(old, node);
      match(old, node);
    }
  });
}

function matchAttributes(element, model) {
  for (const name of element.getAttributeNames().filter((name) => !model.hasAttribute(name))) {
    element.removeAttribute(name);
  }
  for (const { name, value } of model.attributes) {
    if (element.getAttribute(name) !== value) {
      element.setAttribute(name, value);
    }
  }
}
