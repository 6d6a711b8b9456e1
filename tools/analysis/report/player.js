// Takes over the CSS animations of the picture beside this script, and gives them a slider.
{
  const player = document.currentScript.parentElement;
  const part = (selector) => player.querySelector(selector);
  const [slider, button, speed] = ["input", ".play", "select"].map(part);
  const captions = [...player.querySelectorAll(".captions button")];
  const animations = part("svg").getAnimations({ subtree: true });
  const length = Number(slider.max);
  let at = 0, frame = 0;

  const clock = (seconds) =>
    `${Math.floor(seconds / 60)}:${String(Math.floor(seconds % 60)).padStart(2, "0")}`;

  const seek = (seconds) => {
    at = Math.min(seconds, length);
    for (const each of animations) each.currentTime = (1000 * at) / player.dataset.speed;
    slider.value = at;
    slider.setAttribute("aria-valuetext", clock(at));
    part(".clock").textContent = `${clock(at)} / ${clock(length)}`;
    const latest = captions.findLast((caption) => caption.dataset.at <= at);
    for (const caption of captions) caption.setAttribute("aria-current", caption === latest);
  };

  const pause = () => {
    cancelAnimationFrame(frame);
    frame = 0;
    button.textContent = at < length ? "Play" : "Replay";
  };

  const play = () => {
    if (at >= length) seek(0);
    let before;
    const step = (now) => {
      // A hidden tab gets no frames, and must not skip ahead when it is shown again.
      seek(at + Math.min((now - (before ?? now)) / 1000, 0.25) * speed.value);
      before = now;
      if (at < length) frame = requestAnimationFrame(step);
      else pause();
    };
    frame = requestAnimationFrame(step);
    button.textContent = "Pause";
  };

  const goTo = (seconds) => {
    seek(seconds);
    if (!frame) pause();
  };

  for (const each of animations) {
    each.pause();
    each.effect.updateTiming({ delay: 0 });
  }
  button.addEventListener("click", () => (frame ? pause() : play()));
  slider.addEventListener("input", () => goTo(slider.valueAsNumber));
  for (const caption of captions) {
    caption.addEventListener("click", () => goTo(Number(caption.dataset.at)));
  }
  part(".controls").hidden = false;
  const calm = matchMedia("(prefers-reduced-motion: reduce)").matches;
  seek(calm ? Number(player.dataset.still) : 0);
  if (!calm) play();
}
