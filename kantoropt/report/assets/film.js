"use strict";
// Draws the frames of the time slider. Places in the data are shares of a panel's width and height.
const film = JSON.parse(document.getElementById("film").textContent);
const [slider, clock, button] = ["time", "clock", "play"].map((id) => document.getElementById(id));
const INK = "#3b4554", RULE = "#b6bdc8", GRID = "#eef0f4", PICTURE_SIZE = 520, PLAY_MS = 4000;
const FONT = getComputedStyle(document.body).fontFamily;

function stroke(pen, points, colour, width = 1, dashes = []) {
  pen.beginPath();
  points.forEach(([x, y]) => pen.lineTo(x, y));
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineJoin: "round" });
  pen.setLineDash(dashes);
  pen.stroke();
}

function write(pen, text, x, y, align, { colour = INK, weight = 400, upright = false } = {}) {
  pen.save();
  pen.translate(x, y);
  if (upright) pen.rotate(-Math.PI / 2);
  Object.assign(pen, { font: `${weight} 13px ${FONT}`, fillStyle: colour, textAlign: align, textBaseline: "middle" });
  pen.fillText(text, 0, 0);
  pen.restore();
}

function labelWidth(pen, ruler) {
  pen.font = `13px ${FONT}`;
  return Math.max(14, ...ruler.ticks.map(([, label]) => pen.measureText(label).width));
}

// Sizes the canvas, and returns the box of the plot with a map from shares to pixels.
function layOut(canvas, panel) {
  const pen = canvas.getContext("2d"), whole = canvas.clientWidth, top = 30;
  const before = labelWidth(pen, panel.up) + 34, after = panel.bar ? labelWidth(pen, panel.bar) + 58 : 14;
  const room = Math.max(whole - before - after, 40), ratio = panel.ratio ?? (0.55 * whole) / room;
  const height = Math.min(room * ratio, 0.72 * whole, 380), width = height / ratio;
  const left = before + (room - width) / 2;
  const scale = Math.max(window.devicePixelRatio, 2);
  canvas.width = whole * scale;
  canvas.height = (top + height + 46) * scale;
  pen.scale(scale, scale);
  const at = (x, y) => [left + x * width, top + (1 - y) * height];
  return { left, top, width, height, before, after, right: left + width, bottom: top + height, at };
}

function drawRulers(pen, box, panel) {
  stroke(pen, [box.at(0, 1), box.at(0, 0), box.at(1, 0), ...(panel.bar ? [box.at(1, 1), box.at(0, 1)] : [])], RULE);
  for (const [share, label] of panel.across.ticks) {
    const [x, y] = box.at(share, 0);
    stroke(pen, [[x, y], [x, y + 4]], RULE);
    write(pen, label, x, y + 15, "center");
  }
  for (const [share, label] of panel.up.ticks) {
    const [x, y] = box.at(0, share);
    stroke(pen, [[x, y], [x - 4, y]], RULE);
    write(pen, label, x - 8, y, "right");
  }
  write(pen, panel.across.title, box.left + box.width / 2, box.bottom + 36, "center");
  write(pen, panel.up.title, box.left - box.before + 10, box.top + box.height / 2, "center", { upright: true });
  write(pen, panel.name, box.left, 13, "left", { weight: 600 });
}

function drawCurves(pen, box, panel, frame) {
  const path = (curve) => curve.x.map((x, k) => box.at(x, curve.y[k]));
  for (const [share] of panel.up.ticks) stroke(pen, [box.at(0, share), box.at(1, share)], GRID);
  pen.save();
  pen.beginPath();
  pen.rect(box.left, box.top, box.width, box.height + 1);
  pen.clip();
  for (const guide of panel.guides) stroke(pen, path(guide), guide.colour, 1.2, [4, 3]);
  stroke(pen, path(frame), panel.colour, 2.4);
  if (panel.filled) {
    pen.lineTo(...box.at(1, 0));
    pen.lineTo(...box.at(0, 0));
    pen.fillStyle = `${panel.colour}26`;
    pen.fill();
  }
  pen.restore();
  for (const [share, label] of frame.spikes ?? []) {
    const [x, y] = box.at(share, 0.96), side = share < 0.6 ? 1 : -1;
    stroke(pen, [box.at(share, 0), [x, y], [x - 4, y + 9], [x + 4, y + 9], [x, y]], panel.colour, 3);
    write(pen, label, x + 10 * side, y + 6, side > 0 ? "left" : "right", { colour: panel.colour, weight: 600 });
  }
  [...panel.guides].reverse().forEach((guide, k) => {
    const x = box.right - 38 - 80 * k;
    stroke(pen, [[x - 24, 13], [x - 6, 13]], guide.colour, 1.2, [4, 3]);
    write(pen, guide.name, x, 13, "left");
  });
}

function colourAt(panel, share) {
  const level = panel.bands ? (Math.floor(Math.min(share, 0.999) * panel.bands) + 0.5) / panel.bands : share;
  return panel.colours[Math.round(255 * level)];
}

// Interpolates the values before it colours them, so that bands have smooth edges.
function picture(panel, frame) {
  const cells = panel.cells, values = Uint8Array.from(atob(frame.picture), (letter) => letter.charCodeAt(0));
  const canvas = Object.assign(document.createElement("canvas"), { width: PICTURE_SIZE, height: PICTURE_SIZE });
  const image = new ImageData(PICTURE_SIZE, PICTURE_SIZE);
  const places = Array.from({ length: PICTURE_SIZE }, (_, pixel) => {
    const place = Math.min(Math.max(((pixel + 0.5) * cells) / PICTURE_SIZE - 0.5, 0), cells - 1.001);
    return [Math.floor(place), place % 1];
  });
  let byte = 0;
  for (const [row, down] of places) {
    for (const [column, along] of places) {
      const k = row * cells + column;
      const upper = values[k] + along * (values[k + 1] - values[k]);
      const lower = values[k + cells] + along * (values[k + cells + 1] - values[k + cells]);
      for (const part of colourAt(panel, (upper + down * (lower - upper)) / 255)) image.data[byte++] = part;
      image.data[byte++] = 255;
    }
  }
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

function drawField(pen, box, panel, frame) {
  frame.drawn ??= picture(panel, frame);
  pen.drawImage(frame.drawn, box.left, box.top, box.width, box.height);
  pen.fillStyle = panel.colour;
  for (const dot of frame.dots ?? []) {
    const [x, y] = box.at(...dot);
    if (dot.every((share) => share >= 0 && share <= 1)) pen.fillRect(x - 1.5, y - 1.5, 3, 3);
  }
  const reach = Math.min(box.width, box.height) / 34;
  for (const [across, up, right, rise] of frame.arrows ?? []) {
    const [x, y] = box.at(across, up), dx = reach * right, dy = -reach * rise, tip = [x + dx, y + dy];
    const barb = (side) => [x + 0.35 * (dx + side * dy), y + 0.35 * (dy - side * dx)];
    stroke(pen, [[x - dx, y - dy], tip, barb(1), tip, barb(-1)], "#1b2330", 1.1);
  }
  for (let pixel = 0; pixel < box.height; pixel++) {
    pen.fillStyle = `rgb(${colourAt(panel, pixel / box.height)})`;
    pen.fillRect(box.right + 12, box.bottom - pixel - 1.5, 12, 1.5);
  }
  for (const [share, label] of panel.bar.ticks) write(pen, label, box.right + 30, box.at(0, share)[1], "left");
  write(pen, panel.bar.title, box.right + box.after - 12, box.top + box.height / 2, "center", { upright: true });
}

const canvases = film.panels.map((panel) => {
  const canvas = document.createElement("canvas");
  canvas.setAttribute("role", "img");
  canvas.setAttribute("aria-label", `${panel.name} at the chosen time`);
  return document.getElementById("panels").appendChild(canvas);
});

function draw() {
  const index = slider.valueAsNumber;
  clock.textContent = film.times[index];
  slider.setAttribute("aria-valuetext", film.times[index]);
  film.panels.forEach((panel, k) => {
    const box = layOut(canvases[k], panel), pen = canvases[k].getContext("2d");
    (panel.bar ? drawField : drawCurves)(pen, box, panel, panel.frames[index]);
    drawRulers(pen, box, panel);
  });
}

let timer = null;

function pause() {
  clearInterval(timer);
  timer = null;
  button.textContent = "Play";
}

function play() {
  if (slider.value === slider.max) slider.value = 0;
  button.textContent = "Pause";
  timer = setInterval(() => {
    slider.stepUp();
    draw();
    if (slider.value === slider.max) pause();
  }, PLAY_MS / film.times.length);
  draw();
}

button.addEventListener("click", () => (timer === null ? play() : pause()));
for (const event of ["input", "change"]) {
  slider.addEventListener(event, () => {
    pause();
    draw();
  });
}
window.addEventListener("resize", draw);
draw();
