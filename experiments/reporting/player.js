const data = JSON.parse(document.getElementById("data").textContent);
const slider = document.getElementById("slider");
const button = document.getElementById("play");
let timer = null;

function show(index) {
  slider.value = index;
  const share = (100 * data.t[index]) / (data.t.at(-1) || 1);
  document.getElementById("clock").textContent = `t = ${data.t[index]} s`;
  for (const cursor of document.querySelectorAll(".cursor")) {
    cursor.style.left = `${share}%`;
  }
  document.querySelectorAll(".value").forEach((cell, row) => {
    cell.textContent = data.values[row][index];
  });
  if (data.frames) {
    document.getElementById("frame").src = data.frames[data.frame_at[index]];
  }
  const car = document.getElementById("car");
  if (car) {
    const [x, y, degrees] = data.poses[index];
    car.setAttribute("transform", `translate(${x} ${y}) rotate(${degrees})`);
    document.getElementById("near").setAttribute("viewBox", `${x - 12} ${y - 8} 24 16`);
  }
}

function pause() {
  clearTimeout(timer);
  timer = null;
  button.textContent = "Play";
}

function play(index) {
  show(index);
  if (index + 1 === data.t.length) {
    pause();
    return;
  }
  button.textContent = "Pause";
  timer = setTimeout(() => play(index + 1), (1000 * (data.t[index + 1] - data.t[index])) / data.speed);
}

button.onclick = () => (timer ? pause() : play(slider.value === slider.max ? 0 : Number(slider.value)));
slider.oninput = () => {
  pause();
  show(Number(slider.value));
};
for (const jump of document.querySelectorAll("[data-index]")) {
  jump.onclick = () => {
    pause();
    show(Number(jump.dataset.index));
  };
}
show(Number(slider.value));
