"""What operators see and are told: the dashboard, alarms and metrics."""

from farend_collector.control_room.alarms.settings import AlarmSettings, load_alarm_settings
from farend_collector.control_room.routes import install

__all__ = ["AlarmSettings", "install", "load_alarm_settings"]
