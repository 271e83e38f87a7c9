"""What each chart shows, described once. `figures` draws that with Matplotlib, and `explorers` with plotly.js."""
