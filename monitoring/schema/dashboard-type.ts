// The type of a dashboard's JSON, put together from the types that Grafana generates from its schema.

import type { Dashboard, DataQuery, FieldConfig, FieldConfigSource, Panel } from "@grafana/schema";
import type * as StateTimeline from "@grafana/schema/dist/esm/raw/composable/statetimeline/panelcfg/x/StateTimelinePanelCfg_types.gen";
import type * as TimeSeries from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

// JSON holds the text of an enum, where the types name its member.
type Json<T> = T extends string ? `${T}` : T extends object ? { [Key in keyof T]: Json<T[Key]> } : T;

// The package has no type for a Prometheus query, so its two fields are named here.
type Query = DataQuery & { expr: string; legendFormat: string };

// Grafana's own `Panel` takes any options. This one takes those of its kind of panel.
type PanelOf<Kind, Options, Custom> = Omit<Panel, "type" | "options" | "fieldConfig" | "targets"> & {
  type: Kind;
  options: Options;
  fieldConfig: Omit<FieldConfigSource, "defaults"> & { defaults: Omit<FieldConfig, "custom"> & { custom?: Custom } };
  targets: Query[];
};

type KnownPanel =
  | PanelOf<"timeseries", TimeSeries.Options, TimeSeries.FieldConfig>
  | PanelOf<"state-timeline", StateTimeline.Options, StateTimeline.FieldConfig>;

export type DashboardJson = Json<Omit<Dashboard, "panels"> & { panels: KnownPanel[] }>;
