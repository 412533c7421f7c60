import { addCard } from "./card.js";
import { addCharts } from "./charts.js";
import { addControls } from "./controls.js";
import { download } from "./download.js";
import { addEvidence } from "./evidence.js";
import { byId } from "./format.js";
import { prepareForPrint } from "./print.js";
import { refresh, state } from "./state.js";
import { addTable } from "./table.js";

addControls();
addCard();
addTable();
refresh();
byId("download").onclick = () => download(state.selection);
await addCharts();
await addEvidence();
prepareForPrint();
document.body.dataset.ready = "true";
