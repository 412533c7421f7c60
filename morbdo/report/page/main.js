import { addCard } from "./card.js";
import { addCharts, resizeCharts } from "./charts.js";
import { addControls } from "./controls.js";
import { download } from "./download.js";
import { addEvidence } from "./evidence.js";
import { byId } from "./format.js";
import { refresh, state } from "./state.js";
import { addTable } from "./table.js";

addControls();
addCard();
addTable();
refresh();
byId("download").onclick = () => download(state.selection);
await addCharts();
await addEvidence();
matchMedia("print").addEventListener("change", resizeCharts);
document.body.dataset.ready = "true";
