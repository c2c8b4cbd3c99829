// Loading the chart library, which is too large to hold up the wall.

let loading = null;

export function preloadPlotly() {
  // A chart that needs it tries again, and says what went wrong.
  loadPlotly().catch(() => {});
}

export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const script = document.createElement("script");
    script.src = "static/plotly.min.js";
    script.onload = () => resolve(window.Plotly);
    script.onerror = () => {
      loading = null;
      script.remove();
      reject(new Error("the chart library did not load"));
    };
    document.head.append(script);
  });
  return loading;
}
