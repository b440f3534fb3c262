package leasehold;

import static leasehold.internal.Log.LOG;

import com.eclipsesource.json.JsonObject;
import java.util.ArrayList;
import java.util.Collections;
import java.util.List;
import java.util.function.Function;
import leasehold.internal.Interrupts;
import leasehold.internal.Wire;
import leasehold.internal.net.Service;

/** Reads a listing page by page. */
final class Pages {
  private Pages() {}

  static <T> List<T> all(
      Service service,
      String method,
      JsonObject request,
      String field,
      Function<JsonObject, T> view) {
    return first(Integer.MAX_VALUE, service, method, request, field, view);
  }

  static <T> List<T> first(
      int most,
      Service service,
      String method,
      JsonObject request,
      String field,
      Function<JsonObject, T> view) {
    List<T> items = new ArrayList<>();
    String token = "";
    do {
      request.set("pageToken", token);
      // It is the one listing that takes no page size.
      if (!method.equals("Lock/ListPastHolders")) {
        request.set("pageSize", Math.min(Wire.MAX_BATCH, most - items.size()));
      }
      JsonObject page = Interrupts.unchecked(() -> service.call(method, request));
      if (!Wire.text(page, "warning").isEmpty()) {
        LOG.warn("{}", Wire.text(page, "warning"));
      }
      Wire.objects(page, field).forEach(item -> items.add(view.apply(item)));
      token = Wire.text(page, "nextPageToken");
    } while (!token.isEmpty() && items.size() < most);
    return Collections.unmodifiableList(items);
  }
}
