"""The charts of the report that answer to sliders and the pointer. `explorer.js` draws them with plotly.js."""
