import { isIngress } from '../../../model/networks.js';
import type { OverlayView } from '../directory.js';
import { hasIpv6, meshLayout } from './mesh-layout.js';
import { overlayLayout } from './overlay-layout.js';
import type { Layout } from './plan.js';

export function layoutOf(view: OverlayView, nodeId: string): Layout {
  return isIngress(view.network) ? meshLayout(nodeId, hasIpv6(view.network)) : overlayLayout(view, nodeId);
}
